'use strict'

const { test } = require('tap')
const { defer } = require('fastify-defer')
const { call, counts, latch, never, nextTurn } = require('../helpers/app')
const { journal, queueApp } = require('../helpers/queue')

test('a job counts once in the stats, and its retries are logged without the payload', async (t) => {
  const app = await queueApp(t, { jobs: { flaky: (_payload, { attempt }) => attempt < 3 && Promise.reject(new Error('again')) } })
  app.get('/', async (request) => request.dispatch('flaky', { card: 'hidden' }, { backoff: 0 }) ?? '')
  await call(app)
  t.strictSame([counts(app), app.reports], [{ completed: 1 }, []])
  t.match(app.logs, [{ level: 40, job: 'flaky', attempt: 1, reqId: 'req-1' }, { level: 40, attempt: 2 }])
  t.notMatch(JSON.stringify(app.logs), 'hidden')
})

test('the waits are those of BullMQ', async (t) => {
  const waits = []
  t.capture(require('node:timers/promises'), 'setTimeout', async (ms) => waits.push(ms))
  const app = await queueApp(t, { jobs: { broken: () => Promise.reject(new Error('no')) } })
  let options
  app.get('/', async (request) => request.dispatch('broken', {}, options) ?? '')
  const cases = [
    [undefined, [1000, 2000]],
    [{ attempts: 4, delay: 7, backoff: 5 }, [7, 5, 5, 5]],
    [{ backoff: { type: 'exponential', delay: 2 ** 30 + 1 } }, [2 ** 30 + 1, 2 ** 31 - 1]]
  ]
  for (const [given, expected] of cases) {
    options = given
    await call(app)
    t.strictSame(waits.splice(0), expected)
  }
})

test('timeout limits each attempt, not the waits', async (t) => {
  const signals = []
  const app = await queueApp(t, { jobs: { stuck: (_payload, { signal }) => signals.push(signal) && never() } }, { timeout: 2, onError: undefined })
  app.get('/', async (request) => request.dispatch('stuck', {}, { attempts: 2, backoff: 10, delay: 10 }) ?? '')
  await call(app)
  t.strictSame(signals.map(({ reason }) => reason.code), ['FST_DEFER_TIMEOUT', 'FST_DEFER_TIMEOUT'])
  t.match(app.logs.at(-1), { level: 50, callback: 'stuck', err: { code: 'FST_DEFER_TIMEOUT' } })
})

test('attempts share concurrency, and an unfinished job keeps its request pending', async (t) => {
  const started = journal()
  const gate = latch()
  const app = await queueApp(t, { jobs: { work: (id) => started.add(id) ?? gate } }, { concurrency: 1, maxPending: 1, timeout: 0 })
  app.get('/', async (request) => request.dispatch('work', 1) ?? request.dispatch('work', 2) ?? '')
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
  app.get('/', async (request) => request.dispatch('work') ?? '')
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
