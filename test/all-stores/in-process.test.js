'use strict'

// The queue in process: how it runs, retries and keeps its jobs.

const { AsyncLocalStorage } = require('node:async_hooks')
const { test } = require('tap')
const { call, counts, latch, never, nextTurn, turns } = require('../helpers/app')
const { journal, queueApp } = require('../helpers/queue')

const HOUR = 3_600_000
const DAY = 24 * HOUR

/** The longest delay that a timer of Node takes. */
const MAX_TIMER = 2 ** 31 - 1

function work () {}

async function broken () {
  throw new Error('no')
}

test('a job counts once in the stats, and its retries are logged without the payload', async (t) => {
  async function flaky (_payload, { attempt }) {
    if (attempt < 3) throw new Error('again')
  }
  const app = await queueApp(t, { jobs: { flaky } })
  app.get('/', async (request) => {
    request.dispatch('flaky', { card: 'hidden' }, { backoff: 0 })
    return ''
  })

  await call(app)
  t.strictSame(counts(app), { completed: 1 })
  t.strictSame(app.reports, [])
  t.match(app.logs, [{ level: 40, job: 'flaky', attempt: 1, reqId: 'req-1' }, { level: 40, attempt: 2 }])
  t.notMatch(JSON.stringify(app.logs), 'hidden')
})

test('with no logger, the loss of a job is printed and its retries are not', async (t) => {
  const printed = t.capture(console, 'error')
  const app = await queueApp(t, { jobs: { broken } }, { onError: undefined }, { logger: false })

  await app.dispatch('broken', {}, { backoff: 0 })
  await app.drainDeferred()
  t.strictSame(printed.args().map((args) => args.at(-1)), ['deferred work failed'])
})

test("a job of app.dispatch runs outside its caller's async context", async (t) => {
  const storage = new AsyncLocalStorage()
  const seen = []
  const app = await queueApp(t, { jobs: { work: () => seen.push(storage.getStore()) } })

  await storage.run("the caller's transaction", () => app.dispatch('work'))
  await app.drainDeferred()
  t.strictSame(seen, [undefined])
})

test('a job waits as long for its delay and its backoff as it would with BullMQ', async (t) => {
  const cases = [
    { options: undefined, expected: [1000, 2000] },
    { options: { attempts: 4, delay: 7, backoff: 5 }, expected: [7, 5, 5, 5] },
    { options: { backoff: { type: 'exponential', delay: 2 ** 30 + 1 } }, expected: [2 ** 30 + 1, MAX_TIMER, 3] },
    { options: { attempts: 1, delay: 30 * DAY }, expected: [MAX_TIMER, 30 * DAY - MAX_TIMER] }
  ]
  const app = await queueApp(t, { jobs: { broken } }, { timeout: 0 })
  app.get('/:index', async (request) => {
    request.dispatch('broken', {}, cases[request.params.index].options)
    return ''
  })
  await app.ready()

  // Each timer notes its delay, and fires in the next turn.
  const waits = []
  const timers = t.capture(global, 'setTimeout', (callback, ms) => {
    waits.push(ms)
    nextTurn().then(callback)
  })
  for (const [index, { expected }] of cases.entries()) {
    await call(app, `/${index}`)
    t.strictSame(waits.splice(0), expected)
  }
  timers.restore()
})

test("the plugin's timeout limits each attempt of a job, and not the waits between them", async (t) => {
  const signals = []
  function stuck (_payload, { signal }) {
    signals.push(signal)
    return never()
  }
  const app = await queueApp(t, { jobs: { stuck } }, { timeout: 2, onError: undefined })
  app.get('/', async (request) => {
    request.dispatch('stuck', {}, { attempts: 2, backoff: 10, delay: 10 })
    return ''
  })

  await call(app)
  t.strictSame(signals.map(({ reason }) => reason.code), ['FST_DEFER_TIMEOUT', 'FST_DEFER_TIMEOUT'])
  t.match(app.logs.at(-1), { level: 50, callback: 'stuck', err: { code: 'FST_DEFER_TIMEOUT' } })
})

test("jobs share the plugin's concurrency, and an unfinished job keeps its request pending", async (t) => {
  const started = journal()
  const finish = latch()
  function work (id) {
    started.add(id)
    return finish
  }
  const app = await queueApp(t, { jobs: { work } }, { concurrency: 1, maxPending: 1, timeout: 0 })
  app.get('/', async (request) => {
    request.dispatch('work', 1)
    request.dispatch('work', 2)
    return ''
  })

  await app.inject('/')
  await started.until(1)
  await nextTurn()
  t.strictSame(started.entries, [1])
  t.strictSame(counts(app), { pending: 1, running: 1 })
  const refused = await app.inject('/')
  t.equal(refused.statusCode, 503)

  finish.open()
  await app.drainDeferred()
  t.strictSame(started.entries, [1, 2])
})

test('with inline, the response waits for its jobs', async (t) => {
  const app = await queueApp(t, { jobs: { work: nextTurn } }, { inline: true })
  app.get('/', async (request) => {
    request.dispatch('work')
    return ''
  })

  await app.inject('/')
  t.strictSame(counts(app), { completed: 1 })
})

test('with inline, the response waits for a short backoff but not for a long delay', async (t) => {
  async function flaky (_payload, { attempt }) {
    if (attempt === 1) throw new Error('again')
  }
  const app = await queueApp(t, { jobs: { flaky } }, { inline: true })
  app.get('/', async (request) => {
    request.dispatch('flaky', {}, { backoff: 5 })
    return request.dispatch('flaky', {}, { delay: HOUR })
  })

  await app.inject('/')
  t.strictSame(counts(app), { completed: 1 })
})

test('with inline and no timeout, no delay is too long for the response to wait', async (t) => {
  const app = await queueApp(t, { jobs: { work } }, { inline: true, timeout: 0 })
  app.get('/', async (request) => request.dispatch('work', {}, { delay: 5 }))

  await app.inject('/')
  t.strictSame(counts(app), { completed: 1 })
})

test('past maxWaiting, a job is dropped and reported', async (t) => {
  const app = await queueApp(t, { jobs: { work }, maxWaiting: 1 })
  app.get('/', async (request) => request.dispatch('work'))
  await app.dispatch('work', {}, { delay: HOUR })

  await t.rejects(app.dispatch('work'), { code: 'FST_DEFER_DROPPED', message: /Raise maxWaiting/ })
  const { id } = (await app.inject('/')).json()
  await turns(2)
  t.strictSame(counts(app), { dropped: 2 })
  t.strictSame(app.reports.map(({ name }) => name), ['work', 'work'])
  t.equal(await app.getJob(id), undefined)
})

test('a debounced job takes the place of its predecessor, even while more than maxWaiting jobs wait', async (t) => {
  const mayFail = latch()
  const failLater = () => mayFail.then(broken)
  const app = await queueApp(t, { jobs: { work, failLater }, maxWaiting: 1 })
  const options = { debounce: { key: 'cart', ms: HOUR } }
  await app.dispatch('failLater', {}, { attempts: 2, backoff: HOUR })
  await turns(2)
  await app.dispatch('work', 1, options)
  // A job that backs off waits again, whether or not there is room.
  mayFail.open()
  await turns(2)
  t.match(await app.deferQueue.count(), { waiting: 2 })

  const { id } = await app.dispatch('work', 2, options)
  t.match(await app.getJob(id), { state: 'waiting' })
  t.strictSame(counts(app), { skipped: 1 })
})

test('the last 1,000 completed jobs are kept, for a day', async (t) => {
  const app = await queueApp(t, { jobs: { work } })
  for (let id = 0; id <= 1_000; id++) await app.dispatch('work', {}, { id: String(id) })
  await app.drainDeferred()
  t.equal(await app.getJob('0'), undefined)
  t.match(await app.getJob('1'), { state: 'completed' })

  const tomorrow = Date.now() + DAY + 1
  t.capture(Date, 'now', () => tomorrow)
  t.equal(await app.getJob('1'), undefined)
  t.strictSame(await app.deferQueue.list(), [])
})

test('a failed job stays failed if there is no room to retry it', async (t) => {
  const app = await queueApp(t, { jobs: { broken }, maxWaiting: 1 })
  const { id } = await app.dispatch('broken', {}, { attempts: 1 })
  await app.drainDeferred()
  await app.dispatch('broken', {}, { delay: HOUR })

  await t.rejects(app.deferQueue.retry(id), { code: 'FST_DEFER_DROPPED' })
  t.match(await app.getJob(id), { state: 'failed', error: 'no' })
})

test('a fake queue runs and stores nothing, and lists the jobs that a real one would have taken', async (t) => {
  const jobs = { work: () => t.fail('must not run') }
  const app = await queueApp(t, { jobs, connection: 'redis://127.0.0.1:1', fake: true })
  app.get('/:status', async (request, reply) => {
    const job = request.dispatch('work', { at: new Date(0) }, { attempts: 5 })
    return reply.code(request.params.status).send(job)
  })

  const { id } = (await app.inject('/200')).json()
  await app.inject('/400')
  await app.dispatch('work', undefined, { id: 'direct' })
  t.strictSame(app.dispatchedJobs(), [
    { id, name: 'work', payload: { at: '1970-01-01T00:00:00.000Z' }, options: { attempts: 5 } },
    { id: 'direct', name: 'work', payload: undefined, options: { id: 'direct' } }
  ])
  t.equal(await app.getJob(id), undefined)
  t.strictSame(app.logs, [])
})

test('dispatchedJobs() throws on a queue that is not fake', async (t) => {
  const app = await queueApp(t, { jobs: {} })
  t.throws(() => app.dispatchedJobs(), { code: 'FST_DEFER_INVALID_OPTION', message: /fake: true/ })
})
