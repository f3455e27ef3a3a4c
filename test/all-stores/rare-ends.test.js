'use strict'

// Jobs that meet a shutdown, their own report, or a server that has just come back.

const { test } = require('tap')
const { latch } = require('../helpers/app')
const { askUntil, jobIn, journal, queueApp } = require('../helpers/queue')
const { needsRedis, stoppedRedis } = require('../helpers/redis')

/** The status of a request that dispatches a durable job, and is still at work when the shutdown gives up. */
async function statusAfterShutdown (t, queueOptions, actOnJob = () => {}) {
  const connection = (await stoppedRedis(t)).url
  const app = await queueApp(t, { jobs: { work () {} }, connection, ...queueOptions }, { shutdownTimeout: 0 })
  const started = latch()
  const closed = latch()
  app.get('/', async (request) => {
    actOnJob(request.dispatch('work'))
    started.open()
    await closed
    return 'ordered'
  })

  const response = app.inject('/').then()
  await started
  await app.close()
  closed.open()
  const { statusCode } = await response
  return { statusCode, reported: app.reports.map(({ code }) => code) }
}

test('a request whose job a shutdown has abandoned gets the 503', async (t) => {
  t.strictSame(await statusAfterShutdown(t), { statusCode: 503, reported: ['FST_DEFER_ABANDONED'] })
})

test('a request that outlasts a shutdown keeps its status with failover, or if it cancelled its job', async (t) => {
  t.strictSame(await statusAfterShutdown(t, { failover: true }), { statusCode: 200, reported: ['FST_DEFER_ABANDONED'] })
  t.strictSame(await statusAfterShutdown(t, {}, (job) => job.cancel()), { statusCode: 200, reported: [] })
})

test('in process, onError finds its job failed, and can retry it', async (t) => {
  const retried = latch()
  let runs = 0
  function work () {
    runs++
    if (runs === 1) throw new Error('not yet')
  }
  const onError = (_error, { job }) => retried.open(app.deferQueue.retry(job.id))
  const app = await queueApp(t, { jobs: { work } }, { onError })

  const { id } = await app.dispatch('work', {}, { attempts: 1 })
  t.equal(await retried, true)
  t.match(await jobIn(app, id, 'completed'), { attempts: 1 })
})

test('an id that has failed over, and still waits for its turn, is not stored as well', needsRedis, async (t) => {
  const redis = await stoppedRedis(t)
  const runs = journal()
  const app = await queueApp(t, { jobs: { work: runs.add }, connection: redis.url, failover: true })
  const slowCallback = latch()
  app.get('/', async (request) => {
    request.defer(() => slowCallback)
    request.dispatch('work', 'first', { id: 'order-1' })
    return 'ordered'
  })
  await app.inject('/')

  await redis.start()
  await askUntil(() => app.deferQueue.count().catch(() => false))
  await app.dispatch('work', 'second', { id: 'order-1' })
  slowCallback.open()
  await app.drainDeferred()

  t.equal(runs.entries.length, 1)
  t.strictSame(await app.deferQueue.count(), { waiting: 0, running: 0, completed: 1, failed: 0 })
})
