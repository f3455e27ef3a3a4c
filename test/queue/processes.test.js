'use strict'

// Apps and workers as processes of their own, on each server.

const { test } = require('tap')
const { turns } = require('../helpers/app')
const { loadUntilGone, printed, startFixture, startNode } = require('../helpers/child')
const { needsPostgres, stoppedPostgres } = require('../helpers/postgres')
const { assertRecovers, jobIn, journal, queueApp, shop, startWorker } = require('../helpers/queue')
const { needsRedis, stoppedRedis } = require('../helpers/redis')

const servers = [['Redis', needsRedis, stoppedRedis], ['PostgreSQL', needsPostgres, stoppedPostgres]]

for (const [name, needs, stoppedServer] of servers) {
  const startServer = async (t) => (await stoppedServer(t)).start()

  test(`on ${name}, an app killed under load leaves the jobs of its successes, and no others`, needs, async (t) => {
    const { url: connection } = await startServer(t)
    const { child, message: url } = await startFixture(t, 'durable-app.js', [connection, 20_000])
    const acknowledged = []
    await loadUntilGone((id) => `${url}/${id}`, (id, status) => {
      if (status === 200 && acknowledged.push(id) === 300) child.kill('SIGKILL')
    })

    const ran = journal()
    const jobs = { record: ran.add }
    await (await queueApp(t, { jobs, connection })).dispatch('record', 'last')
    const { worker } = await startWorker(t, { jobs, connection, concurrency: 10 })
    // Jobs are fetched side by side, so the last one may start before an earlier one.
    const expected = ['last', ...acknowledged.flatMap((id) => [`${id}a`, `${id}b`])]
    await ran.until((entries) => expected.every((job) => entries.includes(job)))
    await worker.close()
    t.ok(acknowledged.length >= 300)
    t.strictSame(expected.filter((job) => !ran.entries.includes(job)), [])
    t.strictSame(ran.entries.filter((job) => parseInt(job) % 3 === 2), [])
  })

  test(`on ${name}, when a worker is killed in mid-job, another finishes that job`, needs, async (t) => {
    const { url: connection } = await startServer(t)
    const workerOptions = { lockDuration: 300, stalledInterval: 100 }
    const { child } = await startFixture(t, 'stuck-worker.js', [connection, JSON.stringify({ workerOptions })])
    const started = printed(child, /started (.+)\./)
    const app = await shop(t, connection, { enqueueTimeout: 20_000 })
    const { id } = await app.dispatch('work')
    t.equal((await started)[1], id)
    child.kill('SIGKILL')
    await startWorker(t, { jobs: { work () {} }, connection, workerOptions })
    t.match(await jobIn(app, id, 'completed'), { attempts: 2 })
  })

  test(`on ${name}, a worker's crash uses up one attempt, and a job survives the first`, needs, async (t) => {
    const { url: connection } = await startServer(t)
    const workerOptions = { lockDuration: 2_000, stalledInterval: 100 }
    const app = await shop(t, connection, { enqueueTimeout: 20_000 })
    const dispatchWith = (attempts) => app.dispatch('work', attempts, { attempts, backoff: 0 })
    const [once, thrice, often] = await Promise.all([1, 3, 10].map(dispatchWith))
    const crashingOptions = JSON.stringify({ workerOptions, concurrency: 3 })
    for (let crash = 0; crash < 2; crash++) {
      const { child } = startNode(t, ['test/fixtures/stuck-worker.js', connection, crashingOptions])
      await printed(child, /(started.*){3}/s)
      child.kill('SIGKILL')
    }
    function work (attempts, { attempt }) {
      if (attempt < 4) throw new Error(`attempt ${attempt} of ${attempts}`)
    }
    const { reports } = await startWorker(t, { jobs: { work }, connection, workerOptions })
    const crashed = /died or lost its lock in this job 2 times.*lockDuration/
    t.match(await jobIn(app, once.id, 'failed'), { attempts: 2, error: crashed })
    t.match(await jobIn(app, thrice.id, 'failed'), { attempts: 3, error: 'attempt 3 of 3' })
    t.match(await jobIn(app, often.id, 'completed'), { attempts: 4 })
    const codes = (await reports.until(2)).map(({ error }) => error.code)
    t.strictSame(codes.sort(), ['FST_DEFER_WORKER_CRASHED', undefined])
  })

  test(`on ${name}, a stuck job goes back to the queue when its worker closes`, needs, async (t) => {
    const { url: connection } = await startServer(t)
    const { child, exited } = await startFixture(t, 'stuck-worker.js', [connection, '{"shutdownTimeout":10}'])
    const started = printed(child, /started/)
    const app = await shop(t, connection, { enqueueTimeout: 20_000 })
    const { id } = await app.dispatch('work')
    await started
    child.kill('SIGTERM')
    t.match(await exited, { code: 0, stderr: /FST_DEFER_ABANDONED/ })
    t.match(await app.getJob(id), { state: 'waiting', attempts: 0 })
  })

  test(`on ${name}, a worker that waits for a delayed job closes in silence, and exits`, needs, async (t) => {
    const { url: connection } = await startServer(t)
    const app = await shop(t, connection, { enqueueTimeout: 20_000 })
    await app.dispatch('work', {}, { delay: 86_400_000 })
    const { child, exited } = startNode(t, ['test/fixtures/stuck-worker.js', connection, '{}'])
    await printed(child, /waiting/)
    child.kill('SIGTERM')
    t.match(await exited, { code: 0, stderr: /^\[info\] fastify-defer: a worker has started.*\n$/ })
  })

  test(`on ${name}, a worker that awaits a delayed job takes new ones after a server restart`, needs, async (t) => {
    const server = await startServer(t)
    const app = await shop(t, server.url, { enqueueTimeout: 20_000 })
    await app.dispatch('work', {}, { delay: 86_400_000 })
    const { child } = startNode(t, ['test/fixtures/stuck-worker.js', server.url, '{}'])
    await printed(child, /waiting/)
    const started = printed(child, /started/)
    await server.stop()
    await server.start()
    await assertRecovers(t, app)
    await t.resolves(started)
  })

  test(`on ${name}, a job that was stored while the event loop was blocked is no 503`, needs, async (t) => {
    const server = await startServer(t)
    const app = await shop(t, server.url, { enqueueTimeout: 500 })
    await assertRecovers(t, app)
    server.freeze()
    const response = app.inject('/').end()
    await turns(5)
    server.thaw()
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 700)
    t.equal((await response).body, 'stored')
  })

  for (const state of ['healthy', 'never up', 'stopped', 'frozen']) {
    test(`with ${name} ${state}, an app and a worker close and their processes end`, needs, async (t) => {
      const server = await stoppedServer(t)
      if (state !== 'never up') await server.start()
      const app = await startFixture(t, 'durable-app.js', [server.url, 2000])
      const worker = await startFixture(t, 'stuck-worker.js', [server.url, '{}'])
      await fetch(`${app.message}/0`, { method: 'POST' }).then((response) => response.text())
      if (state === 'stopped') await server.stop()
      if (state === 'frozen') server.freeze()
      for (const { child } of [app, worker]) child.kill('SIGTERM')
      t.match(await Promise.all([app.exited, worker.exited]), [{ code: 0 }, { code: 0 }])
    })
  }
}
