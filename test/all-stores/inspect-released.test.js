'use strict'

// `deferQueue.inspect` and `deferQueue.remove` on jobs that this version did not store.

const { Redis } = require('ioredis')
const { test } = require('tap')
const { migrate } = require('fastify-defer/queue')
const { redisCommands, postgresRows } = require('../fixtures/jobs-of-9370cbf.json')
const { needsPostgres, query, startPostgres } = require('../helpers/postgres')
const { askUntil, inspectQueue, queueApp } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const NINETY_YEARS = 90 * 365 * 86_400_000

const payload = { orderId: 42, note: 'naïve "text"' }
const stack = 'TypeError: fetch failed\n    at broken (/app/jobs.js:7:11)'

async function restoreOnRedis (t) {
  const { url } = await startRedis(t)
  const client = new Redis(url)
  for (const command of redisCommands) await client.call(...command)
  client.disconnect()
  return url
}

async function restoreOnPostgres (t) {
  const { url } = await startPostgres(t)
  await migrate(url)
  for (const row of postgresRows) {
    const columns = Object.keys(row).join(', ')
    const select = `SELECT ${columns} FROM jsonb_populate_record(NULL::bullmq.job, $1)`
    await query(url, `INSERT INTO bullmq.job (${columns}) ${select}`, [row])
  }
  return url
}

const stores = [['Redis', needsRedis, restoreOnRedis], ['PostgreSQL', needsPostgres, restoreOnPostgres]]

for (const [store, needs, restore] of stores) {
  test(`on ${store}, the jobs that 9370cbf stored can be inspected and removed`, needs, async (t) => {
    const app = await queueApp(t, { jobs: {}, connection: await restore(t), enqueueTimeout: 20_000 })
    const { deferQueue: queue } = app
    const ids = ['order:completed', 'order:failed', 'order:backing-off', 'order:delayed']

    const [completed, failed, backingOff, delayed] = await Promise.all(ids.map((id) => queue.inspect(id)))

    t.has(completed, { state: 'completed', payload, result: { sent: 42 }, stack: undefined, dueAt: undefined })
    t.has(failed, { state: 'failed', payload, error: 'fetch failed', stack, dueAt: undefined })
    t.has(backingOff, { state: 'waiting', payload, attempts: 1, stack, finishedAt: undefined })
    t.has(delayed, { state: 'waiting', payload, attempts: 0, stack: undefined, finishedAt: undefined })
    t.ok(completed.finishedAt >= completed.dispatchedAt)
    t.ok(failed.finishedAt >= failed.dispatchedAt)
    t.equal(delayed.dueAt - delayed.dispatchedAt, NINETY_YEARS)
    t.ok(backingOff.dueAt - backingOff.dispatchedAt > NINETY_YEARS, 'a backoff counts from the failure')

    t.strictSame(await Promise.all(ids.map((id) => queue.remove(id))), [true, true, false, false])
    t.strictSame(await queue.count(), { waiting: 2, running: 0, completed: 0, failed: 0 })
  })
}

test("another BullMQ client's job is inspected and wholly removed by its listed id", needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await queueApp(t, { jobs: { work () {} }, connection: redis.url, worker: true, enqueueTimeout: 20_000 })
  await app.ready()
  const client = new Redis(redis.url)
  t.teardown(() => client.disconnect())
  const added = await inspectQueue(t, redis).add('work', { foreign: true })
  await added.log('a line of its own log')

  const { id } = await askUntil(async () => (await app.deferQueue.list({ state: 'failed' }))[0])

  t.match(await app.deferQueue.inspect(id), { payload: { foreign: true }, stack: /no format version/ })
  t.equal(await app.deferQueue.remove(id), true)
  t.strictSame(await client.keys(`bull:fastify-defer:${id}*`), [])
})
