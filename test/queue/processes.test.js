'use strict'

// Apps and workers as processes of their own, on each server.

const tap = require('tap')
const { turns } = require('../helpers/app')
const { loadUntilGone, printed, startFixture, startNode } = require('../helpers/child')
const { migratedDatabases, needsPostgres, stoppedPostgres } = require('../helpers/postgres')
const { assertRecovers, jobIn, journal, queueApp, shop, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis, stoppedRedis } = require('../helpers/redis')
const { sideBySide } = require('../helpers/side-by-side')

const { test, testAlone } = sideBySide(tap, 4)

const A_DAY = 86_400_000

/** An `enqueueTimeout` for the tests that do not mean to meet it. */
const AMPLE_TIME = 20_000

/** The number of requests that an app has acknowledged when it is killed. */
const SUCCESSES_BEFORE_KILL = process.env.FULL_TESTS === '1' ? 300 : 60

/** A worker that is to be killed has locks that soon run out. The one that takes over only looks for those often. */
const SHORT_LOCKS = { lockDuration: 2_000, stalledInterval: 100 }
const QUICK_TAKEOVER = { stalledInterval: 100 }

async function emptyRedis (t) {
  const { url } = await startRedis(t)
  return url
}

/** `emptyStore` resolves to a URL. A test that stops or freezes a server makes its own with `stoppedServer`. */
const stores = [
  { name: 'Redis', needs: needsRedis, emptyStore: emptyRedis, stoppedServer: stoppedRedis },
  { name: 'PostgreSQL', needs: needsPostgres, emptyStore: migratedDatabases(tap), stoppedServer: stoppedPostgres }
]

const patientShop = (t, connection) => shop(t, connection, { enqueueTimeout: AMPLE_TIME })

function startStuckWorker (t, connection, options = {}) {
  return startNode(t, ['test/fixtures/stuck-worker.js', connection, JSON.stringify(options)])
}

function blockEventLoop (ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
}

for (const { name, needs, emptyStore } of stores) {
  test(`on ${name}, a worker's crash uses up one attempt, and a job survives the first`, needs, async (t) => {
    const connection = await emptyStore(t)
    const app = await patientShop(t, connection)
    const dispatchWith = (attempts) => app.dispatch('work', attempts, { attempts, backoff: 0 })
    const [once, thrice, often] = await Promise.all([1, 3, 10].map(dispatchWith))
    for (let crash = 0; crash < 2; crash++) {
      const { child } = startStuckWorker(t, connection, { workerOptions: SHORT_LOCKS, concurrency: 3 })
      await printed(child, /(started.*){3}/s)
      child.kill('SIGKILL')
    }

    function work (attempts, { attempt }) {
      if (attempt < 4) throw new Error(`attempt ${attempt} of ${attempts}`)
    }
    const { reports } = await startWorker(t, { jobs: { work }, connection, workerOptions: QUICK_TAKEOVER })

    const crashed = /died or lost its lock in this job 2 times.*lockDuration/
    t.match(await jobIn(app, once.id, 'failed'), { attempts: 2, error: crashed })
    t.match(await jobIn(app, thrice.id, 'failed'), { attempts: 3, error: 'attempt 3 of 3' })
    t.match(await jobIn(app, often.id, 'completed'), { attempts: 4 })
    await reports.until(2)
    const codes = reports.entries.map(({ error }) => error.code)
    t.strictSame(codes.sort(), ['FST_DEFER_WORKER_CRASHED', undefined])
  })

  test(`on ${name}, when a worker is killed in mid-job, another finishes that job`, needs, async (t) => {
    const connection = await emptyStore(t)
    const app = await patientShop(t, connection)
    const { id } = await app.dispatch('work')
    const { child } = startStuckWorker(t, connection, { workerOptions: SHORT_LOCKS })
    const [, startedId] = await printed(child, /started (.+)\./)
    child.kill('SIGKILL')
    t.equal(startedId, id)

    await startWorker(t, { jobs: { work () {} }, connection, workerOptions: QUICK_TAKEOVER })
    t.match(await jobIn(app, id, 'completed'), { attempts: 2 })
  })
}

for (const { name, needs, emptyStore, stoppedServer } of stores) {
  for (const state of ['frozen', 'stopped', 'never up', 'healthy']) {
    test(`with ${name} ${state}, an app and a worker close and their processes end`, needs, async (t) => {
      const server = await stoppedServer(t)
      if (state !== 'never up') await server.start()
      const [app, worker] = await Promise.all([
        startFixture(t, 'durable-app.js', [server.url, 2_000]),
        startFixture(t, 'stuck-worker.js', [server.url, '{}'])
      ])
      const response = await fetch(`${app.message}/0`, { method: 'POST' })
      await response.text()

      if (state === 'stopped') await server.stop()
      if (state === 'frozen') server.freeze()
      app.child.kill('SIGTERM')
      worker.child.kill('SIGTERM')

      t.match(await app.exited, { code: 0 }, 'the app ends')
      t.match(await worker.exited, { code: 0 }, 'the worker ends')
    })
  }

  test(`on ${name}, a worker that awaits a delayed job takes new ones after a server restart`, needs, async (t) => {
    const server = await stoppedServer(t)
    await server.start()
    const app = await patientShop(t, server.url)
    await app.dispatch('work', {}, { delay: A_DAY })
    const { child } = startStuckWorker(t, server.url)
    await printed(child, /waiting/)
    const started = printed(child, /started/)

    await server.stop()
    await server.start()

    await assertRecovers(t, app)
    await t.resolves(started)
  })

  test(`on ${name}, an app killed under load leaves the jobs of its successes, and no others`, needs, async (t) => {
    const connection = await emptyStore(t)
    const { child, message: url } = await startFixture(t, 'durable-app.js', [connection, AMPLE_TIME])
    const acknowledged = []
    function onAnswer (id, status) {
      if (status === 200) acknowledged.push(id)
      if (acknowledged.length === SUCCESSES_BEFORE_KILL) child.kill('SIGKILL')
    }
    await loadUntilGone((id) => `${url}/${id}`, onAnswer)

    const ran = journal()
    const jobs = { record: ran.add }
    const app = await queueApp(t, { jobs, connection, enqueueTimeout: AMPLE_TIME })
    await app.dispatch('record', 'last')
    const { worker } = await startWorker(t, { jobs, connection, concurrency: 10 })
    // Jobs are fetched side by side, so the last one may start before an earlier one.
    const expected = ['last', ...acknowledged.flatMap((id) => [`${id}a`, `${id}b`])]
    await ran.until((entries) => expected.every((job) => entries.includes(job)))
    await worker.close()

    t.ok(acknowledged.length >= SUCCESSES_BEFORE_KILL, 'the app lived until it was killed')
    t.strictSame(expected.filter((job) => !ran.entries.includes(job)), [], 'no job of a success is missing')
    t.strictSame(ran.entries.filter((job) => parseInt(job) % 3 === 2), [], 'no job of a failure has run')
  })

  test(`on ${name}, a stuck job goes back to the queue when its worker closes`, needs, async (t) => {
    const connection = await emptyStore(t)
    const { child, exited } = await startFixture(t, 'stuck-worker.js', [connection, '{"shutdownTimeout":10}'])
    const started = printed(child, /started/)
    const app = await patientShop(t, connection)
    const { id } = await app.dispatch('work')
    await started

    child.kill('SIGTERM')

    t.match(await exited, { code: 0, stderr: /FST_DEFER_ABANDONED/ })
    t.match(await app.getJob(id), { state: 'waiting', attempts: 0 })
  })

  test(`on ${name}, a worker that waits for a delayed job closes in silence, and exits`, needs, async (t) => {
    const connection = await emptyStore(t)
    const app = await patientShop(t, connection)
    await app.dispatch('work', {}, { delay: A_DAY })
    const { child, exited } = startStuckWorker(t, connection)
    await printed(child, /waiting/)

    child.kill('SIGTERM')

    t.match(await exited, { code: 0, stderr: /^\[info\] fastify-defer: a worker has started.*\n$/ })
  })
}

for (const { name, needs, stoppedServer } of stores) {
  testAlone(`on ${name}, a job that was stored while the event loop was blocked is no 503`, needs, async (t) => {
    const server = await stoppedServer(t)
    await server.start()
    const app = await shop(t, server.url, { enqueueTimeout: 500 })
    await assertRecovers(t, app)

    // The frozen server cannot answer before the event loop is blocked.
    server.freeze()
    const responding = app.inject('/').end()
    await turns(5)
    server.thaw()
    blockEventLoop(700)

    const response = await responding
    t.equal(response.body, 'stored')
  })
}
