'use strict'

// A worker of `createWorker` on Redis, and the example that uses one.

const { test } = require('tap')
const { createWorker } = require('fastify-defer/queue')
const storedV1 = require('../fixtures/stored-job-v1.json')
const { latch, never } = require('../helpers/app')
const { printed, startFixture, startNode } = require('../helpers/child')
const { askUntil, completions, inspectQueue, journal, shop, startWorker } = require('../helpers/queue')
const { adminOf, needsRedis, startRedis } = require('../helpers/redis')

/** Adds a job through BullMQ, as another client would. */
const add = (queue, payload, options) => queue.add('work', { v: 1, payload }, options)

/** A handler that opens the latch `started` with its signal, and then waits for `finish`. */
function workThatWaits (started, finish) {
  return function work (_payload, { signal }) {
    started.open(signal)
    return finish
  }
}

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
  const admin = adminOf(t, redis)
  for (const command of storedV1.commands) await admin.call(...command)
  const ran = latch()
  const sendReceipt = (payload, { id, attempt }) => ran.open({ payload, id, attempt })
  await startWorker(t, { jobs: { sendReceipt }, connection: redis.url })
  t.strictSame(await ran, storedV1.expected)
})

test("another client's job runs, whatever it has in the field debounce", needsRedis, async (t) => {
  const redis = await startRedis(t)
  const queue = inspectQueue(t, redis)
  const values = [null, true, 'cart', {}, { key: 'cart' }, { at: 1 }]
  for (const [payload, debounce] of values.entries()) await queue.add('work', { v: 1, payload, debounce })
  const ran = journal()
  await startWorker(t, { jobs: { work: (payload) => ran.add(payload) }, connection: redis.url })
  await completions(t, redis).until(values.length)
  t.strictSame(ran.entries.sort(), [...values.keys()])
})

test('a job with an unknown name or format fails at once, visibly, and is kept whole', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const queue = inspectQueue(t, redis)
  const stored = [
    { name: 'renamed', data: { v: 1, payload: 1 } },
    { name: 'work', data: { v: 2, body: 2 } },
    { name: 'work', data: { foreign: true } }
  ]
  for (const { name, data } of stored) await queue.add(name, data, { attempts: 3 })
  const work = () => t.fail('must not run')
  const { reports, logs } = await startWorker(t, { jobs: { work }, connection: redis.url })

  await reports.until(3)
  t.strictSame(reports.entries.map(({ name, error }) => ({ name, code: error.code })), [
    { name: 'renamed', code: 'FST_DEFER_UNKNOWN_JOB' },
    { name: 'work', code: 'FST_DEFER_UNKNOWN_FORMAT' },
    { name: 'work', code: 'FST_DEFER_UNKNOWN_FORMAT' }
  ])
  t.strictSame(reports.entries.map(({ job }) => job.payload), [1, { v: 2, body: 2 }, { foreign: true }])
  t.strictSame(logs.entries.map(({ level, msg }) => `${level} ${msg}`), Array(3).fill('error job failed'))

  const failed = await queue.getFailed()
  failed.sort((a, b) => a.id - b.id)
  t.strictSame(failed.map(({ name, data }) => ({ name, data })), stored)
  t.match(failed[1], { attemptsMade: 1, failedReason: /format version 2.*Upgrade/ })
  t.match(failed[2].failedReason, /another BullMQ client.*{ v: 1, payload }/)

  const { deferQueue } = await shop(t, redis.url)
  const [listed] = await deferQueue.list({ state: 'failed' })
  t.equal(await deferQueue.retry(listed.id), true, 'it can be retried under the id that BullMQ gave it')
})

test('a worker keeps 1,000 completed jobs by default, and as many failed ones as it is told', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const queue = inspectQueue(t, redis)
  await queue.addBulk(Array.from({ length: 1010 }, (_, payload) => ({ name: 'work', data: { v: 1, payload } })))
  const ran = journal()
  function work (number) {
    ran.add(number)
    if (number < 5) throw new Error('no')
  }
  const workerOptions = { removeOnFail: { count: 2 }, concurrency: 5 }
  const { worker } = await startWorker(t, { jobs: { work }, connection: redis.url, workerOptions })
  await ran.until(1010)
  await worker.close()
  t.strictSame(await queue.getJobCounts('completed', 'failed', 'active'), { completed: 1000, failed: 2, active: 0 })
})

test('a worker that closes waits for its running job and takes no other', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const queue = inspectQueue(t, redis)
  const started = latch()
  const finish = latch()
  const work = workThatWaits(started, finish)
  const { worker } = await startWorker(t, { jobs: { work }, connection: redis.url, concurrency: 2 })
  await add(queue)
  await started
  const admin = adminOf(t, redis)
  await askUntil(async () => (await admin.info('clients')).includes('blocked_clients:1'))

  const closed = worker.close()
  t.equal(worker.close(), closed)
  // The fetch that was already under way gets this job, which has to come back.
  const { id } = await add(queue)
  await askUntil(async () => (await queue.getJob(id)).attemptsStarted === 1)
  await askUntil(async () => await queue.getJobState(id) === 'waiting')

  finish.open()
  await closed
  t.strictSame(await queue.getJobCounts('completed', 'waiting', 'active'), { completed: 1, waiting: 1, active: 0 })
})

test('after shutdownTimeout a job is aborted, reported and handed to the next worker', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const started = latch()
  const work = workThatWaits(started, never())
  const { worker, reports } = await startWorker(t, { jobs: { work }, connection: redis.url, shutdownTimeout: 10 })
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

test('in a worker without a logger, a job logs to standard error with its name', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const written = latch()
  const worker = await createWorker({ jobs: { work: (_payload, { log }) => log.info('hello') }, connection: redis.url })
  t.capture(console, 'error', (...args) => written.open(args))
  t.teardown(() => worker.close())
  await add(inspectQueue(t, redis))
  t.strictSame(await written, ['%s', '[info]', { job: 'work', jobId: '1' }, 'hello'])
})

test('createWorker refuses a connection that is undefined, such as an unset variable', async (t) => {
  await t.rejects(createWorker({ jobs: {}, connection: undefined }), {
    code: 'FST_DEFER_INVALID_OPTION',
    message: /option 'connection' takes a URL.*but got undefined/
  })
})

test('workerOptions that BullMQ refuses leave no connection open', needsRedis, async (t) => {
  const { url: connection } = await startRedis(t)
  const creating = createWorker({ jobs: {}, connection, workerOptions: { stalledInterval: 0 } })
  await t.rejects(creating, { code: 'FST_DEFER_INVALID_OPTION', message: /stalledInterval/ })
})

test('a job without a timeout that runs for ten minutes gets one warning', needsRedis, async (t) => {
  const redis = await startRedis(t)
  // The worker looks at its jobs after each check of its connections. The test starts those checks itself.
  const checks = journal()
  const { setTimeout } = global
  t.capture(global, 'setTimeout', (callback, ms, ...args) => {
    if (ms === 5_000) return checks.add(callback)
    return setTimeout(callback, ms, ...args)
  })
  const started = latch()
  const finish = latch()
  const { logs } = await startWorker(t, { jobs: { work: workThatWaits(started, finish) }, connection: redis.url })
  await add(inspectQueue(t, redis))
  await started

  const tenMinutesLater = Date.now() + 601_000
  const clock = t.capture(Date, 'now', () => tenMinutesLater)
  for (const round of [1, 2]) {
    await checks.until(round)
    const runCheck = checks.entries.at(-1)
    runCheck()
  }
  await checks.until(3)
  clock.restore()
  finish.open()
  t.match(logs.entries, { length: 1, 0: { level: 'warn', job: 'work', msg: /has run for 10 minutes/ } })
})

const runExample = (t, args, variables) => startNode(t, ['--require', 'tsx/cjs', ...args], variables)
const startExampleApp = (t, ...variables) => runExample(t, ['examples/queue/app.ts'], ['PORT=0', ...variables])

/** Runs the example's client against its apps. The first app takes the requests, and the last one runs the jobs. */
async function assertExampleWorks (t, apps) {
  const matches = await Promise.all(apps.map(({ child }) => printed(child, /http:\S+(?=\n)/)))
  const [url] = matches[0]

  const client = await runExample(t, ['examples/queue/client.ts', url]).exited
  t.equal(client.code, 0)
  t.match(client.stdout, /delivery 1: 204.*delivery 2: 204.*202.*completed {"month":"2026-11","orders":1}/s)
  t.match(client.stdout, /job ship:42 with {"orderId":"42"} failed at \d{4}-.*Caused by: Error: connect ECONNREFUSED/s)
  t.match(client.stdout, 'job ship:42 after a retry: completed')
  const asStranger = await fetch(`${url}/admin/jobs/ship:42`)
  t.equal(asStranger.status, 401, 'only an operator may inspect a job')

  for (const { child } of apps) child.kill('SIGTERM')
  const ends = await Promise.all(apps.map(({ exited }) => exited))
  for (const { code } of ends) t.equal(code, 0)
  t.strictSame(ends.at(-1).stdout.match(/receipt sent.*/g), ['receipt sent for order 42 on attempt 1'])
}

test('in process, the queue example runs a webhook once, polls a report and retries a failed job', async (t) => {
  await assertExampleWorks(t, [startExampleApp(t)])
})

test('on Redis, the queue example runs its jobs in a second process', needsRedis, async (t) => {
  const { url } = await startRedis(t)
  const web = startExampleApp(t, `QUEUE_URL=${url}`, 'WORKER=0')
  const worker = startExampleApp(t, `QUEUE_URL=${url}`, 'WORKER=1')
  await assertExampleWorks(t, [web, worker])
})
