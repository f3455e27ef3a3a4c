'use strict'

const tap = require('tap')
const { Client } = require('pg')
const { needsPostgres } = require('../helpers/postgres')
const { journal, queueApp, startWorker } = require('../helpers/queue')
const { needsRedis } = require('../helpers/redis')
const { everyStore } = require('../helpers/stores')

const { test } = tap

const [, redis, postgres] = everyStore(tap)
const [connectToRedis, connectToPostgres] = [redis.at(-1), postgres.at(-1)]

for (const [store, needs, , connect] of [redis, postgres]) {
  test(`${store}: worker.dispatch stores a job, and resolves to its id`, needs, async (t) => {
    const ran = journal()
    const jobs = { work: (payload, { id }) => ran.add({ payload, id }) }
    const { worker } = await startWorker(t, { jobs, ...await connect() })

    const handle = await worker.dispatch('work', { orderId: 42 }, { id: 'order:42' })

    t.strictSame(handle, { id: 'order:42' })
    t.strictSame(await ran.until(1), [{ payload: { orderId: 42 }, id: 'order:42' }])
  })

  test(`${store}: close() waits for a dispatch that is under way, and a later one is refused`, needs, async (t) => {
    const queue = { jobs: { work () {} }, ...await connect() }
    const { worker } = await startWorker(t, queue)
    const app = await queueApp(t, queue)

    const dispatched = worker.dispatch('work', {}, { delay: 600_000 })
    await worker.close()

    t.match(await app.getJob((await dispatched).id), { state: 'waiting' })
    await t.rejects(worker.dispatch('work'), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
  })

  test(`${store}: a closed worker opens no connection for a dispatch with a transaction`, needs, async (t) => {
    const { worker } = await startWorker(t, { jobs: { work () {} }, ...await connect() })
    await worker.close()

    const transaction = async () => t.fail('the job was written')

    await t.rejects(worker.dispatch('work', {}, { transaction }), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
  })
}

test('worker.dispatch rejects what app.dispatch rejects', needsRedis, async (t) => {
  const { worker } = await startWorker(t, { jobs: { work () {} }, maxPayloadBytes: 10, ...await connectToRedis() })

  await t.rejects(worker.dispatch('wrok'), { code: 'FST_DEFER_UNKNOWN_JOB' })
  await t.rejects(worker.dispatch('work', 'x'.repeat(20)), { code: 'FST_DEFER_PAYLOAD_TOO_LARGE' })
  await t.rejects(worker.dispatch('work', {}, { attempts: 0 }), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  await t.rejects(worker.dispatch('work', {}, { transaction: async () => {} }), { message: /PostgreSQL/ })
})

test('a job that a worker writes in its own transaction exists only if that commits', needsPostgres, async (t) => {
  const ran = journal()
  const queue = await connectToPostgres()
  const client = new Client(queue.connection)
  await client.connect()
  t.teardown(() => client.end())
  const jobs = {
    note: (text) => ran.add(text),
    async settle () {
      for (const ending of ['ROLLBACK', 'COMMIT']) {
        await client.query('BEGIN')
        await worker.dispatch('note', ending, { transaction: client })
        await client.query(ending)
      }
    }
  }
  const { worker } = await startWorker(t, { jobs, ...queue })

  await worker.dispatch('settle')

  t.strictSame(await ran.until(1), ['COMMIT'])
})
