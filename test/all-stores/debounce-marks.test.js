'use strict'

// The moments in which two processes act on one debounce key at once. Each test takes the steps of both by hand.

const tap = require('tap')
const { Job, Worker } = require('bullmq')
const { Client } = require('pg')
const { openBackend } = require('../../dist/lib/queue/open-backend')
const { debounceStampOf } = require('../../dist/lib/queue/bullmq/format')
const { BullMqStore } = require('../../dist/lib/queue/bullmq/store')
const { DebounceKey } = require('../../dist/lib/queue/bullmq/debounce-key')
const { claimTurn, passTurn, wakeNextJob } = require('../../dist/lib/queue/worker/debounce')
const { HOST } = require('../helpers/client')
const { query } = require('../helpers/postgres')
const { askUntil, inspectQueue, jobIn, queueApp, startWorker } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const servers = everyStore(tap).slice(1)
const [[, needsRedis, , connectToRedis], [, needsPostgres, , connectToPostgres]] = servers

const jobs = { work () {} }
const debounce = { key: 'a', ms: 60_000 }

/** An app on an empty queue, and a store of its own such as a worker has. */
async function openQueue (t, connect) {
  const options = await connect()
  const store = new BullMqStore(openBackend({ ...options, poolSize: 1 }, console), 20_000)
  t.teardown(() => store.close())
  await store.count()
  return { app: await queueApp(t, { jobs, ...options }), store, options }
}

/** Adds BullMQ's view of a queue on Redis, and `dispatchAndFetch`, which leaves a new job in a worker's hands. */
async function openRedisQueue (t) {
  const { app, store, options } = await openQueue(t, connectToRedis)
  const port = Number(new URL(options.connection).port)
  const queue = inspectQueue(t, { port }, options.queueName)
  const worker = new Worker(options.queueName, null, { connection: { host: HOST, port } })
  t.teardown(() => worker.close(true))

  async function dispatchAndFetch () {
    const { id } = await app.dispatch('work', {}, { debounce })
    await queue.promoteJobs()
    const job = await worker.getNextJob(`token of ${id}`, { block: false })
    const stamp = debounceStampOf(job)
    return { job, claim: () => claimTurn(store, job, stamp), pass: (turn) => passTurn(store, job, stamp, turn) }
  }
  return { app, store, options, queue, dispatchAndFetch }
}

for (const [name, needs, , connect] of servers) {
  tap.test(`${name}: of two debounced jobs that have read the same mark, only one may begin`, needs, async (t) => {
    const { store } = await openQueue(t, connect)
    for (const round of [1, 2]) {
      const claims = ['a', 'b'].map((id) => claimTurn(store, { id, token: round }, { key: 'key', at: round }))
      const turns = await Promise.all(claims)
      t.strictSame(turns.sort(), ['run', 'undecided'])
    }
  })
}

tap.test('a job is due at once if the run before it ends while it is being put back', needsRedis, async (t) => {
  const { queue, dispatchAndFetch } = await openRedisQueue(t)
  const first = await dispatchAndFetch()
  t.equal(await first.claim(), 'run')
  const second = await dispatchAndFetch()
  t.equal(await second.claim(), 'wait')

  await first.job.moveToCompleted(null, first.job.token, false)
  await second.pass('wait')
  t.equal((await queue.getJob(second.job.id)).delay, 0)
})

tap.test('a job is removed if a later one is dispatched while it is being put back', needsRedis, async (t) => {
  const { app, dispatchAndFetch } = await openRedisQueue(t)
  const first = await dispatchAndFetch()
  await first.claim()
  const second = await dispatchAndFetch()
  t.equal(await second.claim(), 'wait')

  await app.dispatch('work', {}, { debounce })
  await second.pass('wait')
  t.equal(await app.getJob(second.job.id), undefined)
})

tap.test('a dispatch removes a predecessor that is put back in the meantime', needsRedis, async (t) => {
  const { app, dispatchAndFetch } = await openRedisQueue(t)
  const first = await dispatchAndFetch()
  await first.claim()
  const second = await dispatchAndFetch()
  const turn = await second.claim()

  const { removeDeduplicationKey } = Job.prototype
  t.capture(Job.prototype, 'removeDeduplicationKey', async function () {
    await removeDeduplicationKey.call(this)
    await second.pass(turn)
  })
  await app.dispatch('work', {}, { debounce })
  t.equal(await app.getJob(second.job.id), undefined)
})

tap.test('a job that waits for its turn does not wake itself', needsRedis, async (t) => {
  const { store, queue, dispatchAndFetch } = await openRedisQueue(t)
  const first = await dispatchAndFetch()
  await first.claim()
  const second = await dispatchAndFetch()
  await second.pass(await second.claim())

  await wakeNextJob(store, second.job)
  t.ok((await queue.getJob(second.job.id)).delay > 0)
})

tap.test('a job is stored even if others keep taking its key', needsRedis, async (t) => {
  const { app, dispatchAndFetch } = await openRedisQueue(t)
  await dispatchAndFetch()
  t.capture(Job.prototype, 'removeDeduplicationKey')
  const { id } = await app.dispatch('work', {}, { debounce })
  t.match(await app.getJob(id), { state: 'waiting' })
})

tap.test('a dispatch succeeds once its job is stored, even if its predecessor stays', needsRedis, async (t) => {
  const { app, options, queue } = await openRedisQueue(t)
  const earlier = await app.dispatch('work', {}, { debounce })
  await queue.promoteJobs()
  const { restore } = t.capture(DebounceKey.prototype, 'removeEarlier', () => Promise.reject(new Error('cut off')))
  const later = await app.dispatch('work', {}, { debounce })
  restore()
  t.match(await app.getJob(later.id), { state: 'waiting' })

  await startWorker(t, { jobs: { work: () => t.fail('the earlier job must not run') }, ...options })
  await askUntil(async () => await app.getJob(earlier.id) === undefined)
})

tap.test('a worker that cannot read the marks logs that, and runs the job later', needsRedis, async (t) => {
  const { app, options } = await openRedisQueue(t)
  const { id } = await app.dispatch('work', {}, { debounce: { key: 'a', ms: 1 } })
  const { restore } = t.capture(DebounceKey.prototype, 'readMark', () => Promise.reject(new Error('cut off')))
  const { logs } = await startWorker(t, { jobs, ...options })
  const [logged] = await logs.until(1)
  restore()
  t.match(logged, { level: 'error', err: { message: 'cut off' } })
  t.match(await jobIn(app, id, 'completed'), { attempts: 1 })
})

tap.test('on PostgreSQL, a job that a dispatch is just removing does not begin', needsPostgres, async (t) => {
  const { app, store, options: { connection, queueName } } = await openQueue(t, connectToPostgres)
  const { id } = await app.dispatch('work', {}, { debounce })
  const job = await store.use((queue) => queue.getJob(id))

  // These are the steps in which BullMQ's function replaces a job.
  const dispatching = new Client(connection)
  await dispatching.connect()
  await dispatching.query('BEGIN')
  await dispatching.query("UPDATE bullmq.dedup SET job_id = 'later' WHERE queue = $1", [queueName])
  await dispatching.query('DELETE FROM bullmq.job WHERE queue = $1', [queueName])

  const turn = claimTurn(store, job, debounceStampOf(job))
  await askUntil(async () => (await query(connection, 'SELECT FROM pg_locks WHERE NOT granted')).length > 0)
  await dispatching.query('COMMIT')
  await dispatching.end()
  t.equal(await turn, 'drop')
})
