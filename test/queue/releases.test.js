'use strict'

const { execFileSync, spawnSync } = require('node:child_process')
const { readFileSync, writeFileSync } = require('node:fs')
const Module = require('node:module')
const { join } = require('node:path')
const tap = require('tap')
const { buildSync } = require('esbuild')
const { bareApp, latch } = require('../helpers/app')
const { startNode } = require('../helpers/child')
const { lowerLimits } = require('../helpers/limits')
const { askUntil, jobIn, journal, queueApp, shop, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')
const { everyStore } = require('../helpers/stores')

const { test } = tap
const root = join(__dirname, '../..')

const [, onRedis, onPostgres] = everyStore(tap)

const LAST_RELEASE = '9370cbf'

/** Options for a test that needs a server and a commit. A copy without git's history skips it. */
function needsRelease (release, needsServer) {
  const isMissing = spawnSync('git', ['cat-file', '-e', release], { cwd: root }).status !== 0
  return { skip: needsServer.skip || (isMissing && `commit ${release} is not in this clone`) }
}

/** Builds a commit, and returns its two plugins. */
function loadRelease (t, release) {
  const folder = t.testdir({
    'both.js': "exports.deferPlugin = require('./index.ts'); exports.queuePlugin = require('./lib/queue/index.ts')"
  })
  const archive = execFileSync('git', ['archive', release, 'index.ts', 'lib'], { cwd: root })
  execFileSync('tar', ['-x', '-C', folder], { input: archive })
  const outfile = join(folder, 'release.cjs')
  buildSync({ entryPoints: [join(folder, 'both.js')], outfile, bundle: true, platform: 'node', packages: 'external' })
  return require(outfile)
}

function earlierApp (t, { deferPlugin, queuePlugin }, options) {
  return bareApp(t).register(deferPlugin).register(queuePlugin, options)
}

async function startEarlierWorker (t, { queuePlugin }, options) {
  const worker = await queuePlugin.createWorker(options)
  t.teardown(() => worker.close())
}

const payloads = [undefined, null, { note: 'naïve "text"\0', items: [{ price: 9.5 }] }]

/** Has one request dispatch each of the payloads, with the options at the same index. */
function dispatchPayloads (app, options) {
  app.get('/', async (request) => payloads.map((payload, index) => request.dispatch('work', payload, options[index])))
  return app.inject('/')
}

const releases = [
  ['9bb2ca1', onRedis],
  ['48eb9b9', onRedis],
  ['48eb9b9', onPostgres],
  [LAST_RELEASE, onRedis],
  [LAST_RELEASE, onPostgres]
]

for (const [release, [store, needsServer, , connect]] of releases) {
  const title = `${store}, jobs go whole from ${release} to this worker, and from this app to its worker`
  test(title, needsRelease(release, needsServer), async (t) => {
    const earlier = loadRelease(t, release)
    const ran = journal()
    const jobs = { work: (payload) => ran.add(payload) }
    const debounced = { debounce: { key: 'a', ms: 500 } }

    const forwards = { jobs, ...await connect() }
    const canDebounce = release !== '9bb2ca1'
    await dispatchPayloads(earlierApp(t, earlier, forwards), [{}, {}, canDebounce ? debounced : {}])
    await startWorker(t, forwards)
    t.strictSame((await ran.until(3)).splice(0), payloads)

    const backwards = { jobs, ...await connect() }
    await dispatchPayloads(await queueApp(t, backwards), [{ id: 'a:b', keepResult: true }, { priority: 1 }, debounced])
    const { connection, queueName } = backwards
    await startEarlierWorker(t, earlier, { jobs, connection, queueName })
    t.strictSame(await ran.until(3), payloads)
  })
}

for (const [store, needsServer, , connect] of [onRedis, onPostgres]) {
  const needs = needsRelease(LAST_RELEASE, needsServer)
  test(`${store}, this release and ${LAST_RELEASE} share a debounce key`, needs, async (t) => {
    const earlier = loadRelease(t, LAST_RELEASE)
    const debounce = { key: 'a', ms: 1 }

    /** An app of each release on an empty queue. The job `long` runs until `finish` is opened. */
    async function startApps (t) {
      const events = journal()
      const finish = latch()
      async function work (name) {
        events.add(name)
        if (name === 'long') events.add(await finish)
      }
      const options = { jobs: { work }, ...await connect() }
      const oldApp = earlierApp(t, earlier, options)
      await oldApp.ready()
      return { oldApp, newApp: await queueApp(t, options), options, events, finish }
    }

    await t.test('a job of either app replaces one of the other', async (t) => {
      const { oldApp, newApp } = await startApps(t)
      let last
      for (const app of [oldApp, newApp, oldApp]) {
        last = await app.dispatch('work', {}, { debounce: { key: 'a', ms: 60_000 } })
      }
      t.strictSame((await newApp.deferQueue.list()).map(({ id }) => id), [last.id])
    })

    await t.test('this app stores a job after the earlier one has cancelled its predecessor', async (t) => {
      const { oldApp, newApp } = await startApps(t)
      const slow = { debounce: { key: 'a', ms: 60_000 } }
      await oldApp.deferQueue.cancel((await oldApp.dispatch('work', {}, slow)).id)
      await newApp.dispatch('work', {}, slow)
      const last = await newApp.dispatch('work', {}, slow)
      t.strictSame((await newApp.deferQueue.list()).map(({ id }) => id), [last.id])
    })

    await t.test("this worker runs only the last of the earlier app's jobs behind a long run", async (t) => {
      const { oldApp, newApp, options, events, finish } = await startApps(t)
      await startWorker(t, { ...options, concurrency: 2 })
      await oldApp.dispatch('work', 'long', { debounce })
      await events.until(1)
      for (const name of ['second', 'third', 'last']) {
        await oldApp.dispatch('work', name, { debounce })
        await jobIn(newApp, (await newApp.dispatch('work', 'unrelated', { delay: 5 })).id, 'completed')
      }
      await askUntil(async () => {
        const { waiting, running } = await newApp.deferQueue.count()
        return waiting === 1 && running === 1
      })
      finish.open('long ends')
      await events.until((entries) => entries.includes('last'))
      t.strictSame(events.entries.filter((name) => name !== 'unrelated'), ['long', 'long ends', 'last'])
    })

    for (const isEarlierFirst of [true, false]) {
      const [running, waiting] = isEarlierFirst ? ['the earlier', 'this'] : ['this', 'the earlier']
      await t.test(`${waiting} worker waits for a run on ${running} worker`, async (t) => {
        lowerLimits(t, { turnCheckInterval: 50 })
        const { newApp, options, events, finish } = await startApps(t)
        const starts = [() => startEarlierWorker(t, earlier, options), () => startWorker(t, options)]
        const [startFirst, startSecond] = isEarlierFirst ? starts : starts.reverse()

        await startFirst()
        await newApp.dispatch('work', 'long', { debounce })
        await events.until(1)
        await startSecond()
        await newApp.dispatch('work', 'next', { debounce })
        await jobIn(newApp, (await newApp.dispatch('work', 'unrelated', { delay: 5 })).id, 'completed')
        finish.open('long ends')
        t.strictSame(await events.until(4), ['long', 'unrelated', 'long ends', 'next'])
      })
    }
  })
}

test('a peer that is missing or too old fails the boot and says what to install', async (t) => {
  const load = Module._load
  t.teardown(() => { Module._load = load })
  const tooOld = [
    ['bullmq', '5.70.1', 'redis'],
    ['bullmq', '6.6.9', 'postgres'],
    ['ioredis', '4.28.5', 'redis'],
    ['pg', '8.9.0', 'postgres']
  ]
  for (const [name, version, connection] of tooOld) {
    Module._load = (id, ...rest) => id === `${name}/package.json` ? { version } : load.call(Module, id, ...rest)
    await t.rejects(shop(t, `${connection}://127.0.0.1:1`), {
      code: 'FST_DEFER_MISSING_PEER',
      message: new RegExp(`${version} is installed.*npm install ${name}@latest`)
    })
  }
  Module._load = (id, ...rest) => load.call(Module, id === 'pg' ? 'not-installed' : id, ...rest)
  await t.rejects(shop(t, 'postgres://127.0.0.1:1'), {
    code: 'FST_DEFER_MISSING_PEER',
    message: /package pg.*npm install bullmq pg/
  })
})

test('an esbuild bundle holds BullMQ, and stores a job with no node_modules in reach', needsRedis, async (t) => {
  const { url } = await startRedis(t)
  const [entry, bundle] = ['entry.js', 'bundle.js'].map((name) => join(t.testdirName, name))
  t.testdir({
    'alone.js': `
      const Module = require('module')
      const load = Module._load
      Module._load = (id, ...rest) => {
        const isInReach = Module.isBuiltin(id) || id.startsWith('/')
        return isInReach ? load(id, ...rest) : load('out-of-reach')
      }`
  })
  writeFileSync(entry, `
    const app = require('fastify')()
    app.register(require('${root}/dist'))
    app.register(require('${root}/dist/lib/queue'), { jobs: { work () {} }, connection: '${url}' })
    app.ready().then(async () => {
      const { id } = await app.dispatch('work', {}, { id: 'bundled' })
      const { state } = await app.getJob(id)
      await app.close()
      console.log(state)
    })`)
  buildSync({ entryPoints: [entry], outfile: bundle, bundle: true, platform: 'node' })
  t.match(readFileSync(bundle, 'utf8').includes('node_modules/bullmq/'), true)
  const { exited } = startNode(t, ['--require', join(t.testdirName, 'alone.js'), bundle])
  t.match(await exited, { code: 0, stdout: 'waiting\n' })
})
