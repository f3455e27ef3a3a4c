'use strict'

const { once } = require('node:events')
const { test } = require('tap')
const { Redis } = require('ioredis')
const { createWorker } = require('fastify-defer/queue')
const storedV1 = require('../fixtures/stored-job-v1.json')
const { latch, never } = require('../helpers/app')
const { loadUntilGone, printed, startFixture, startNode } = require('../helpers/child')
const { completions, inspectQueue, journal, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const add = (queue, payload, options) => queue.add('work', { v: 1, payload }, options)

/** For the states of Redis that no event announces. */
async function askUntil (ask) {
  for (let tries = 0; tries < 10_000; tries++) if (await ask()) return
  throw new Error(`never true: ${ask}`)
}

test('when the app is killed under load, every acknowledged job runs and no failed request left one', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { child, message: url } = await startFixture(t, 'durable-app.js', [redis.url, 20_000])
  const acknowledged = []
  await loadUntilGone((id) => `${url}/${id}`, (id, status) => {
    if (status === 200 && acknowledged.push(id) === 300) child.kill('SIGKILL')
  })

  const stored = await inspectQueue(t, redis).count()
  const ran = journal()
  await startWorker(t, { jobs: { record: ran.add }, connection: redis.url, concurrency: 10 })
  await ran.until(stored)
  t.ok(acknowledged.length >= 300)
  t.strictSame(acknowledged.flatMap((id) => [`${id}a`, `${id}b`]).filter((job) => !ran.entries.includes(job)), [])
  t.strictSame(ran.entries.filter((job) => parseInt(job) % 3 === 2), [])
})

test('when a worker is killed in mid-job, another finishes that job', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const workerOptions = { lockDuration: 300, stalledInterval: 100 }
  const { child } = await startFixture(t, 'stuck-worker.js', [redis.url, JSON.stringify({ workerOptions })])
  const started = printed(child, /started (.+)\./)
  await add(inspectQueue(t, redis))
  const [, id] = await started
  child.kill('SIGKILL')
  await startWorker(t, { jobs: { work () {} }, connection: redis.url, workerOptions })
  t.strictSame(await completions(t, redis).until(1), [id])
})

test('two workers share a queue, and each job runs once', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const ran = journal()
  for (const worker of ['a', 'b']) {
    async function work (job) {
      ran.add({ worker, job })
      // No job ends before both workers have one.
      await ran.until((entries) => entries.some((entry) => entry.worker !== worker))
    }
    await startWorker(t, { jobs: { work }, connection: redis.url })
  }
  const queue = inspectQueue(t, redis)
  const all = [...Array(20).keys()]
  for (const job of all) await add(queue, job)
  await completions(t, redis).until(20)
  t.strictSame(ran.entries.map(({ job }) => job).sort((a, b) => a - b), all)
})

test('a job that was stored in format version 1 runs', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const client = new Redis(redis.url)
  t.teardown(() => client.disconnect())
  for (const command of storedV1.commands) await client.call(...command)
  const ran = latch()
  await startWorker(t, { jobs: { sendReceipt: (payload, { id, attempt }) => ran.open({ payload, id, attempt }) }, connection: redis.url })
  t.strictSame(await ran, storedV1.expected)
})

test('a job with an unknown name or format fails at once, visibly, and is kept whole', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const queue = inspectQueue(t, redis)
  const stored = [['renamed', { v: 1, payload: 1 }], ['work', { v: 2, body: 2 }], ['work', { foreign: true }]]
  for (const [name, data] of stored) await queue.add(name, data, { attempts: 3 })
  const { reports, logs } = await startWorker(t, { jobs: { work: () => t.fail('must not run') }, connection: redis.url })
  t.strictSame((await reports.until(3)).map(({ name, error }) => [name, error.code]), [['renamed', 'FST_DEFER_UNKNOWN_JOB'], ['work', 'FST_DEFER_UNKNOWN_FORMAT'], ['work', 'FST_DEFER_UNKNOWN_FORMAT']])
  t.strictSame(logs.entries.map(({ level, msg }) => `${level} ${msg}`), Array(3).fill('error job failed'))
  const failed = (await queue.getFailed()).sort((a, b) => a.id - b.id)
  t.strictSame(failed.map(({ name, data }) => [name, data]), stored)
  t.match(failed[1], { attemptsMade: 1, failedReason: /format version 2.*Upgrade/ })
})

test('retention is bounded, by default and through workerOptions', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const queue = inspectQueue(t, redis)
  await queue.addBulk(Array.from({ length: 1010 }, (_, at) => ({ name: 'work', data: { v: 1, payload: at } })))
  const ran = journal()
  function work (at) {
    ran.add(at)
    if (at < 5) throw new Error('no')
  }
  const { worker } = await startWorker(t, { jobs: { work }, connection: redis.url, workerOptions: { removeOnFail: { count: 2 }, concurrency: 5 } })
  await ran.until(1010)
  await worker.close()
  t.strictSame(await queue.getJobCounts('completed', 'failed', 'active'), { completed: 1000, failed: 2, active: 0 })
})

test('close waits for the running job and takes no other', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const queue = inspectQueue(t, redis)
  const [started, finish] = [latch(), latch()]
  const { worker } = await startWorker(t, { jobs: { work: () => started.open() ?? finish }, connection: redis.url, concurrency: 2 })
  await add(queue)
  await started
  const client = new Redis(redis.url)
  t.teardown(() => client.disconnect())
  await askUntil(async () => (await client.info('clients')).includes('blocked_clients:1'))
  const closed = worker.close()
  t.equal(worker.close(), closed)
  // The fetch that was already under way gets this job, which has to come back.
  const { id } = await add(queue)
  await askUntil(async () => (await queue.getJob(id)).attemptsStarted === 1 && await queue.getJobState(id) === 'waiting')
  finish.open()
  await closed
  t.strictSame(await queue.getJobCounts('completed', 'waiting', 'active'), { completed: 1, waiting: 1, active: 0 })
})

test('after shutdownTimeout a job is aborted, reported and handed to the next worker', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const started = latch()
  const { worker, reports } = await startWorker(t, { jobs: { work: (_payload, { signal }) => started.open(signal) ?? never() }, connection: redis.url, shutdownTimeout: 10 })
  await add(inspectQueue(t, redis), {}, { attempts: 1 })
  const signal = await started
  await worker.close()
  t.equal(signal.reason.code, 'FST_DEFER_ABANDONED')
  t.match(reports.entries, [{ name: 'work', error: signal.reason }])
  const attempt = latch()
  await startWorker(t, { jobs: { work: (_payload, context) => attempt.open(context.attempt) }, connection: redis.url })
  t.equal(await attempt, 1)
})

test('a worker with a stuck job and no Redis still closes, and its process ends', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { child, exited } = await startFixture(t, 'stuck-worker.js', [redis.url, '{"shutdownTimeout":10}'])
  const started = printed(child, /started/)
  const queue = inspectQueue(t, redis)
  await add(queue)
  await queue.close()
  await started
  await redis.stop()
  child.kill('SIGTERM')
  t.match(await exited, { code: 0, stderr: /FST_DEFER_ABANDONED/ })
})

test('without a log, a job logs to standard error with its name', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const written = latch()
  t.capture(console, 'error', (...args) => written.open(args))
  const worker = await createWorker({ jobs: { work: (_payload, { log }) => log.info('hello') }, connection: redis.url })
  t.teardown(() => worker.close())
  await add(inspectQueue(t, redis))
  t.strictSame(await written, ['%s', '[info]', { job: 'work', jobId: '1' }, 'hello'])
})

test('workerOptions that BullMQ refuses leave no connection open', needsRedis, async (t) => {
  const { url: connection } = await startRedis(t)
  await t.rejects(createWorker({ jobs: {}, connection, workerOptions: { stalledInterval: 0 } }), { code: 'FST_DEFER_INVALID_OPTION', message: /stalledInterval/ })
})

for (const durable of [false, true]) {
  test(`the queue example sends a receipt ${durable ? 'from its worker' : 'in process'}`, durable ? needsRedis : {}, async (t) => {
    const variables = ['PORT=0', ...(durable ? [`REDIS_URL=${(await startRedis(t)).url}`] : [])]
    const children = (durable ? ['app', 'worker'] : ['app']).map((name) => startNode(t, ['--require', 'tsx/cjs', `examples/queue/${name}.ts`], variables).child)
    const sent = printed(children.at(-1), /receipt sent for order 42 on attempt 1/)
    const [url] = await printed(children[0], /http:\S+(?=\n)/)
    t.strictSame(await (await fetch(`${url}/orders/42`, { method: 'POST' })).json(), { id: '42' })
    await sent
    t.strictSame(await Promise.all(children.map((child) => child.kill('SIGTERM') && once(child, 'exit'))), children.map(() => [0, null]))
  })
}
