'use strict'

const { AsyncLocalStorage } = require('node:async_hooks')
const { test } = require('tap')
const { defer } = require('fastify-defer')
const { call, counts, latch, never, nextTurn, turns } = require('../helpers/app')
const { startFixture } = require('../helpers/child')
const { journal, queueApp } = require('../helpers/queue')

test('a job counts once in the stats, and its retries are logged without the payload', async (t) => {
  const app = await queueApp(t, { jobs: { flaky: (_payload, { attempt }) => attempt < 3 && Promise.reject(new Error('again')) } })
  app.get('/', async (request) => request.dispatch('flaky', { card: 'hidden' }, { backoff: 0 }) && '')
  await call(app)
  t.strictSame([counts(app), app.reports], [{ completed: 1 }, []])
  t.match(app.logs, [{ level: 40, job: 'flaky', attempt: 1, reqId: 'req-1' }, { level: 40, attempt: 2 }])
  t.notMatch(JSON.stringify(app.logs), 'hidden')
})

test('with no logger a retry is not printed, and the loss is', async (t) => {
  const written = t.capture(console, 'error')
  const app = await queueApp(t, { jobs: { broken: () => Promise.reject(new Error('no')) } }, { onError: undefined }, { logger: false })
  await app.dispatch('broken', {}, { backoff: 0 })
  await app.drainDeferred()
  t.strictSame(written.args().map((args) => args.at(-1)), ['deferred work failed'])
})

test("a job of app.dispatch runs outside its caller's async context", async (t) => {
  const [storage, seen] = [new AsyncLocalStorage(), []]
  const app = await queueApp(t, { jobs: { work: () => seen.push(storage.getStore()) } })
  await storage.run("the caller's transaction", () => app.dispatch('work'))
  await app.drainDeferred()
  t.strictSame(seen, [undefined])
})

test('the waits are those of BullMQ', async (t) => {
  const waits = []
  const app = await queueApp(t, { jobs: { broken: () => Promise.reject(new Error('no')) } }, { timeout: 0 })
  let options
  app.get('/', async (request) => request.dispatch('broken', {}, options) && '')
  await app.ready()
  const timers = t.capture(global, 'setTimeout', (callback, ms) => { nextTurn().then(() => callback(waits.push(ms))) })
  const cases = [
    [undefined, [1000, 2000]],
    [{ attempts: 4, delay: 7, backoff: 5 }, [7, 5, 5, 5]],
    [{ backoff: { type: 'exponential', delay: 2 ** 30 + 1 } }, [2 ** 30 + 1, 2 ** 31 - 1, 3]],
    [{ attempts: 1, delay: 30 * 86_400_000 }, [2 ** 31 - 1, 30 * 86_400_000 - (2 ** 31 - 1)]]
  ]
  for (const [given, expected] of cases) {
    options = given
    await call(app)
    t.strictSame(waits.splice(0), expected)
  }
  timers.restore()
})

test('timeout limits each attempt, not the waits', async (t) => {
  const signals = []
  const app = await queueApp(t, { jobs: { stuck: (_payload, { signal }) => signals.push(signal) && never() } }, { timeout: 2, onError: undefined })
  app.get('/', async (request) => request.dispatch('stuck', {}, { attempts: 2, backoff: 10, delay: 10 }) && '')
  await call(app)
  t.strictSame(signals.map(({ reason }) => reason.code), ['FST_DEFER_TIMEOUT', 'FST_DEFER_TIMEOUT'])
  t.match(app.logs.at(-1), { level: 50, callback: 'stuck', err: { code: 'FST_DEFER_TIMEOUT' } })
})

test('attempts share concurrency, and an unfinished job keeps its request pending', async (t) => {
  const started = journal()
  const gate = latch()
  const app = await queueApp(t, { jobs: { work: (id) => started.add(id) ?? gate } }, { concurrency: 1, maxPending: 1, timeout: 0 })
  app.get('/', async (request) => request.dispatch('work', 1) && request.dispatch('work', 2) && '')
  await app.inject('/')
  await started.until(1)
  await nextTurn()
  t.strictSame([started.entries, counts(app)], [[1], { pending: 1, running: 1 }])
  t.equal((await app.inject('/')).statusCode, 503)
  gate.open()
  await app.drainDeferred()
  t.strictSame(started.entries, [1, 2])
})

test('inline waits for the jobs', async (t) => {
  const app = await queueApp(t, { jobs: { work: nextTurn } }, { inline: true })
  app.get('/', async (request) => request.dispatch('work') && '')
  await app.inject('/')
  t.strictSame(counts(app), { completed: 1 })
})

test('a shutdown waits for jobs, then abandons those that run, wait or queue', async (t) => {
  const running = latch()
  const jobs = {
    running (_payload, { signal }) {
      defer(never, 'its callback')
      running.open(signal)
      return never()
    },
    delayed: () => t.fail('not due'),
    queued: () => t.fail('no slot')
  }
  const app = await queueApp(t, { jobs }, { shutdownTimeout: 10, concurrency: 1 })
  app.get('/', async (request) => Object.keys(jobs).forEach((name) => request.dispatch(name, {}, { delay: name === 'delayed' ? 3_600_000 : 0 })) ?? '')
  await app.inject('/')
  const signal = await running
  await app.close()
  t.equal(signal.reason.code, 'FST_DEFER_ABANDONED')
  t.strictSame(app.reports.map(({ name, code, request }) => [name, code, request.url]).sort(),
    ['delayed', 'its callback', 'queued', 'running'].map((name) => [name, 'FST_DEFER_ABANDONED', '/']))
  t.strictSame(counts(app), { abandoned: 3 })
})

const HOUR = 3_600_000

test('10,000 sleeping jobs keep no request pending, and close reports at once those that cannot come due', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} } }, { maxPending: 100, shutdownTimeout: HOUR / 2 }, { logger: false })
  app.get('/', async (request) => Array.from({ length: 50 }, () => request.dispatch('work', {}, { delay: HOUR })) && '')
  const statuses = new Set()
  for (let sent = 0; sent < 200; sent++) statuses.add((await app.inject('/').then((response) => turns(2).then(() => response))).statusCode)
  t.strictSame([[...statuses], counts(app)], [[200], {}])
  await app.dispatch('work', {}, { delay: 20 })
  await app.close()
  t.strictSame([counts(app), app.reports.length], [{ abandoned: 10_000, completed: 1 }, 10_000])
  await t.rejects(app.dispatch('work'), { code: 'FST_DEFER_ABANDONED' })
})

test('a retry that cannot come due before the close ends is reported at once', async (t) => {
  const closing = latch()
  const app = await queueApp(t, { jobs: { flaky: () => closing.then(nextTurn).then(() => Promise.reject(new Error('no'))) } })
  app.addHook('preClose', async () => closing.open())
  await app.dispatch('flaky', {}, { backoff: HOUR })
  await app.close()
  t.strictSame(counts(app), { abandoned: 1 })
})

test('a waiting job lets go of its request, and its report then gets a summary', async (t) => {
  const { message, exited } = await startFixture(t, 'heap.js', ['sleeping'], ['--expose-gc'])
  t.strictSame(message, { retained: 0, reported: ['req-1 GET /?a=1', 'req-2 GET /?a=2'] })
  t.match(await exited, { code: 0 }, 'and does not keep the process alive')
})

test('with inline, the response waits for a short backoff but not for a long delay', async (t) => {
  const app = await queueApp(t, { jobs: { flaky: (_payload, { attempt }) => attempt === 1 && Promise.reject(new Error('again')) } }, { inline: true })
  app.get('/', async (request) => request.dispatch('flaky', {}, { backoff: 5 }) && request.dispatch('flaky', {}, { delay: HOUR }))
  await app.inject('/')
  t.strictSame(counts(app), { completed: 1 })

  const patient = await queueApp(t, { jobs: { work () {} } }, { inline: true, timeout: 0 })
  await patient.get('/', async (request) => request.dispatch('work', {}, { delay: 5 })).inject('/')
  t.strictSame(counts(patient), { completed: 1 }, 'without a timeout no wait is too long')
})

test('a job whose callbacks are cut off by a shutdown counts once', async (t) => {
  const running = latch()
  const app = await queueApp(t, { jobs: { work: () => defer(() => running.open() ?? never()) } }, { shutdownTimeout: 0 })
  await app.dispatch('work')
  await running.then(() => app.close()).then(nextTurn)
  t.strictSame(counts(app), { abandoned: 1 })
})

test('past maxWaiting a job is dropped and reported', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} }, maxWaiting: 1 })
  app.get('/', async (request) => request.dispatch('work'))
  await app.dispatch('work', {}, { delay: HOUR })
  await t.rejects(app.dispatch('work'), { code: 'FST_DEFER_DROPPED', message: /Raise maxWaiting/ })
  const { id } = (await app.inject('/')).json()
  await turns(2)
  t.strictSame([counts(app), app.reports.map(({ name }) => name), await app.getJob(id)], [{ dropped: 2 }, ['work', 'work'], undefined])
})

test('the last 1,000 completed jobs are kept, for a day', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} } })
  for (let id = 0; id <= 1_000; id++) await app.dispatch('work', {}, { id: String(id) })
  await app.drainDeferred()
  t.match([await app.getJob('0'), await app.getJob('1')], [undefined, { state: 'completed' }])
  const tomorrow = Date.now() + 24 * HOUR + 1
  t.capture(Date, 'now', () => tomorrow)
  t.equal(await app.getJob('1'), undefined)
  t.strictSame(await app.deferQueue.list(), [])
})

test('a failed job stays failed if there is no room to retry it', async (t) => {
  const app = await queueApp(t, { jobs: { work: () => Promise.reject(new Error('no')) }, maxWaiting: 1 })
  const { id } = await app.dispatch('work', {}, { attempts: 1 })
  await app.drainDeferred()
  await app.dispatch('work', {}, { delay: HOUR })
  await t.rejects(app.deferQueue.retry(id), { code: 'FST_DEFER_DROPPED' })
  t.match(await app.getJob(id), { state: 'failed', error: 'no' })
})

test('a job that waits behind a callback is known already, and one that a shutdown gave up on is not', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} } }, { shutdownTimeout: 0 })
  app.get('/', async (request) => request.defer(never) && request.dispatch('work'))
  const { id } = (await app.inject('/')).json()
  await turns(2)
  t.match(await app.getJob(id), { state: 'waiting' })
  await app.close()
  t.strictSame([await app.getJob(id), app.reports.at(-1).name], [undefined, 'work'])
})

test('fake runs and stores nothing, and lists the jobs that passed the rule', async (t) => {
  const app = await queueApp(t, { jobs: { work: () => t.fail('must not run') }, connection: 'redis://127.0.0.1:1', fake: true })
  app.get('/:status', async (request, reply) => reply.code(request.params.status).send(request.dispatch('work', { at: new Date(0) }, { attempts: 5 })))
  const { id } = (await app.inject('/200')).json()
  await app.inject('/400')
  await app.dispatch('work', undefined, { id: 'direct' })
  t.strictSame(app.dispatchedJobs(), [
    { id, name: 'work', payload: { at: '1970-01-01T00:00:00.000Z' }, options: { attempts: 5 } },
    { id: 'direct', name: 'work', payload: undefined, options: { id: 'direct' } }
  ])
  t.strictSame([await app.getJob(id), app.logs], [undefined, []])
  const real = await queueApp(t, { jobs: {} })
  t.throws(() => real.dispatchedJobs(), { code: 'FST_DEFER_INVALID_OPTION', message: /fake: true/ })
})

test('the report of a job whose request has been collected names that request', async (t) => {
  const reported = []
  const app = await queueApp(t, { jobs: { work () {} } }, { onError: (_error, { request }) => reported.push([request.method, request.url, request.raw]) })
  await app.get('/', async (request) => request.dispatch('work', {}, { delay: HOUR }) && '').inject('/?a=1')
  await turns(5)
  t.capture(WeakRef.prototype, 'deref', () => undefined)
  await app.close()
  t.strictSame(reported, [['GET', '/?a=1', undefined]])
})
