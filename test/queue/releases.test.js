'use strict'

const { execFileSync, spawnSync } = require('node:child_process')
const { readFileSync, writeFileSync } = require('node:fs')
const Module = require('node:module')
const { join } = require('node:path')
const { test } = require('tap')
const { buildSync } = require('esbuild')
const { bareApp } = require('../helpers/app')
const { startNode } = require('../helpers/child')
const { needsPostgres, startPostgres } = require('../helpers/postgres')
const { journal, queueApp, shop, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const root = join(__dirname, '../..')

const isMissing = (release) => spawnSync('git', ['cat-file', '-e', release], { cwd: root }).status !== 0 && `commit ${release} is not in this clone`

function loadRelease (t, release) {
  const folder = t.testdir({ 'both.js': "exports.deferPlugin = require('./index.ts'); exports.queuePlugin = require('./lib/queue/index.ts')" })
  execFileSync('tar', ['-x', '-C', folder], { input: execFileSync('git', ['archive', release, 'index.ts', 'lib'], { cwd: root }) })
  buildSync({ entryPoints: [join(folder, 'both.js')], outfile: join(folder, 'release.cjs'), bundle: true, platform: 'node', packages: 'external' })
  return require(join(folder, 'release.cjs'))
}

const payloads = [undefined, null, { note: 'naïve "text"\0', items: [{ price: 9.5 }] }]

for (const [release, name, needs, startServer] of [['9bb2ca1', 'Redis', needsRedis, startRedis], ['48eb9b9', 'Redis', needsRedis, startRedis], ['48eb9b9', 'PostgreSQL', needsPostgres, startPostgres]]) {
  test(`on ${name}, jobs go whole from ${release} to this worker, and from this app to its worker`, { skip: needs.skip || isMissing(release) }, async (t) => {
    const { deferPlugin, queuePlugin } = loadRelease(t, release)
    const { url: connection } = await startServer(t)
    const ran = journal()
    const jobs = { work: (payload) => ran.add(payload) }

    const earlier = bareApp(t).register(deferPlugin).register(queuePlugin, { jobs, connection, queueName: 'forwards', enqueueTimeout: 20_000 })
    await earlier.get('/', async (request) => payloads.map((payload) => request.dispatch('work', payload, payload && release !== '9bb2ca1' ? { debounce: { key: 'a', ms: 500 } } : {}))).inject('/')
    await startWorker(t, { jobs, connection, queueName: 'forwards' })
    t.strictSame((await ran.until(3)).splice(0), payloads)

    const app = await queueApp(t, { jobs, connection })
    const options = [{ id: 'a:b', keepResult: true }, { priority: 1 }, { debounce: { key: 'a', ms: 500 } }]
    await app.get('/', async (request) => payloads.map((payload, at) => request.dispatch('work', payload, options[at]))).inject('/')
    const worker = await queuePlugin.createWorker({ jobs, connection })
    t.teardown(() => worker.close())
    t.strictSame(await ran.until(3), payloads)
  })
}

test('a peer that is missing or too old fails the boot and says what to install', async (t) => {
  const load = Module._load
  t.teardown(() => { Module._load = load })
  for (const [name, version, connection] of [['bullmq', '5.70.1', 'redis'], ['bullmq', '6.6.9', 'postgres'], ['ioredis', '4.28.5', 'redis'], ['pg', '8.9.0', 'postgres']]) {
    Module._load = (id, ...rest) => id === `${name}/package.json` ? { version } : load.call(Module, id, ...rest)
    await t.rejects(shop(t, `${connection}://127.0.0.1:1`), { code: 'FST_DEFER_MISSING_PEER', message: new RegExp(`${version} is installed.*npm install ${name}@latest`) })
  }
  Module._load = (id, ...rest) => load.call(Module, id === 'pg' ? 'not-installed' : id, ...rest)
  await t.rejects(shop(t, 'postgres://127.0.0.1:1'), { code: 'FST_DEFER_MISSING_PEER', message: /package pg.*npm install bullmq pg/ })
})

test('an esbuild bundle holds BullMQ, and stores a job with no node_modules in reach', needsRedis, async (t) => {
  const { url } = await startRedis(t)
  const [entry, bundle] = ['entry.js', 'bundle.js'].map((name) => join(t.testdirName, name))
  t.testdir({ 'alone.js': "const Module = require('module'), load = Module._load; Module._load = (id, ...rest) => Module.isBuiltin(id) || id.startsWith('/') ? load(id, ...rest) : load('out-of-reach')" })
  writeFileSync(entry, `
    const app = require('fastify')().register(require('${root}/dist')).register(require('${root}/dist/lib/queue'), { jobs: { work () {} }, connection: '${url}' })
    app.ready().then(() => app.dispatch('work', {}, { id: 'bundled' })).then(({ id }) => app.getJob(id)).then(({ state }) => app.close(() => console.log(state)))`)
  buildSync({ entryPoints: [entry], outfile: bundle, bundle: true, platform: 'node' })
  t.match(readFileSync(bundle, 'utf8').includes('node_modules/bullmq/'), true)
  t.match(await startNode(t, ['--require', join(t.testdirName, 'alone.js'), bundle]).exited, { code: 0, stdout: 'waiting\n' })
})
