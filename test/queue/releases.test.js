'use strict'

// This release beside earlier ones, and beside the packages that it needs.

const { readFileSync, writeFileSync } = require('node:fs')
const Module = require('node:module')
const { join } = require('node:path')
const tap = require('tap')
const { build } = require('esbuild')
const { bareApp, latch } = require('../helpers/app')
const { startNode } = require('../helpers/child')
const { lowerLimits } = require('../helpers/limits')
const { askUntil, jobIn, journal, queueApp, shop, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')
const { buildRelease, needsHistory, releases } = require('../helpers/releases')
const { sideBySide } = require('../helpers/side-by-side')
const { everyStore } = require('../helpers/stores')

const { test, testAlone } = sideBySide(tap, 4)
const root = join(__dirname, '../..')

const [, onRedis, onPostgres] = everyStore(tap)

/** Options for a test that needs a server and an earlier release. */
const withHistory = (needsServer) => ({ skip: needsServer.skip || needsHistory.skip })

const buildFolder = tap.testdir()
const builds = {}

/** Returns the two plugins of a commit, which is built only once. */
function loadRelease (commit) {
  builds[commit] ??= buildRelease(commit, join(buildFolder, commit))
  return builds[commit]
}

function earlierApp (t, { deferPlugin, queuePlugin }, options) {
  return bareApp(t).register(deferPlugin).register(queuePlugin, options)
}

async function startEarlierWorker (t, { queuePlugin }, options) {
  const worker = await queuePlugin.createWorker(options)
  t.teardown(() => worker.close())
}

/** It comes due after a debounced job that was dispatched before it, so that one has then had its turn. */
async function runUnrelatedJob (app) {
  const { id } = await app.dispatch('work', 'unrelated', { delay: 5 })
  await jobIn(app, id, 'completed')
}

async function storedIds (app) {
  const records = await app.deferQueue.list()
  return records.map(({ id }) => id)
}

const payloads = [undefined, null, { note: 'naïve "text"\0', items: [{ price: 9.5 }] }]

/** Has one request dispatch each of the payloads, with the options at the same index. */
function dispatchPayloads (app, options) {
  app.get('/', async (request) => {
    for (const [index, payload] of payloads.entries()) request.dispatch('work', payload, options[index])
    return 'stored'
  })
  return app.inject('/')
}

const pairings = [
  [releases.first, onRedis],
  [releases.second, onRedis],
  [releases.second, onPostgres],
  [releases.last, onRedis],
  [releases.last, onPostgres]
]

for (const [release, [store, needsServer, , connect]] of pairings) {
  const title = `${store}, jobs go whole from ${release} to this worker, and from this app to its worker`
  test(title, withHistory(needsServer), async (t) => {
    const earlier = loadRelease(release)
    const ran = journal()
    const jobs = { work: (payload) => ran.add(payload) }
    // Its priority keeps it last, whenever it comes due.
    const debounced = { debounce: { key: 'a', ms: 1 }, priority: 2 }

    const forwards = { jobs, ...await connect() }
    const canDebounce = release !== releases.first
    await dispatchPayloads(earlierApp(t, earlier, forwards), [{}, {}, canDebounce ? debounced : {}])
    await startWorker(t, forwards)
    t.strictSame(await ran.until(3), payloads, 'this worker gets the payloads')

    ran.entries.length = 0
    const backwards = { jobs, ...await connect() }
    const options = [{ id: 'a:b', keepResult: true }, { priority: 1 }, debounced]
    await dispatchPayloads(await queueApp(t, backwards), options)
    const { connection, queueName } = backwards
    await startEarlierWorker(t, earlier, { jobs, connection, queueName })
    t.strictSame(await ran.until(3), payloads, 'the earlier worker gets the payloads')
  })
}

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
    const options = { jobs: { work () {} }, connection: '${url}', enqueueTimeout: 20_000 }
    app.register(require('${root}/dist/lib/queue'), options)
    app.ready().then(async () => {
      const { id } = await app.dispatch('work', {}, { id: 'bundled' })
      const { state } = await app.getJob(id)
      await app.close()
      console.log(state)
    })`)
  await build({ entryPoints: [entry], outfile: bundle, bundle: true, platform: 'node' })
  t.ok(readFileSync(bundle, 'utf8').includes('node_modules/bullmq/'), 'BullMQ is in the bundle')
  const { exited } = startNode(t, ['--require', join(t.testdirName, 'alone.js'), bundle])
  t.match(await exited, { code: 0, stdout: 'waiting\n' })
})

for (const [store, needsServer, , connect] of [onRedis, onPostgres]) {
  const needs = withHistory(needsServer)
  testAlone(`${store}, this release and ${releases.last} share a debounce key`, needs, async (t) => {
    const earlier = loadRelease(releases.last)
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
      t.strictSame(await storedIds(newApp), [last.id])
    })

    await t.test('this app stores a job after the earlier one has cancelled its predecessor', async (t) => {
      const { oldApp, newApp } = await startApps(t)
      const slow = { debounce: { key: 'a', ms: 60_000 } }
      const cancelled = await oldApp.dispatch('work', {}, slow)
      await oldApp.deferQueue.cancel(cancelled.id)
      await newApp.dispatch('work', {}, slow)
      const last = await newApp.dispatch('work', {}, slow)
      t.strictSame(await storedIds(newApp), [last.id])
    })

    await t.test("this worker runs only the last of the earlier app's jobs behind a long run", async (t) => {
      const { oldApp, newApp, options, events, finish } = await startApps(t)
      await startWorker(t, { ...options, concurrency: 2 })
      await oldApp.dispatch('work', 'long', { debounce })
      await events.until(1)
      for (const name of ['second', 'third', 'last']) {
        await oldApp.dispatch('work', name, { debounce })
        await runUnrelatedJob(newApp)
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
        lowerLimits(t, { turnCheckInterval: 50, answerTimeout: 10_000 })
        const { newApp, options, events, finish } = await startApps(t)
        const starts = [() => startEarlierWorker(t, earlier, options), () => startWorker(t, options)]
        const [startFirst, startSecond] = isEarlierFirst ? starts : starts.reverse()

        await startFirst()
        await newApp.dispatch('work', 'long', { debounce })
        await events.until(1)
        await startSecond()
        await newApp.dispatch('work', 'next', { debounce })
        await runUnrelatedJob(newApp)
        finish.open('long ends')
        t.strictSame(await events.until(4), ['long', 'unrelated', 'long ends', 'next'])
      })
    }
  })
}

testAlone('a peer that is missing or too old fails the boot and says what to install', {}, async (t) => {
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
