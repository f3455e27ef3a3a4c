'use strict'

// The queue in process: what becomes of the jobs that have not finished when the app closes.

const { test } = require('tap')
const { defer } = require('fastify-defer')
const { counts, latch, never, nextTurn, turns } = require('../helpers/app')
const { startFixture } = require('../helpers/child')
const { queueApp } = require('../helpers/queue')

const HOUR = 3_600_000

const REQUESTS = process.env.FULL_TESTS === '1' ? 200 : 20
const JOBS_PER_REQUEST = 50

function work () {}

test('a shutdown waits for jobs, then abandons those that are running, delayed or queued', async (t) => {
  const started = latch()
  const jobs = {
    running (_payload, { signal }) {
      defer(never, 'its callback')
      started.open(signal)
      return never()
    },
    delayed: () => t.fail('not due'),
    queued: () => t.fail('no slot')
  }
  const app = await queueApp(t, { jobs }, { shutdownTimeout: 10, concurrency: 1 })
  app.get('/', async (request) => {
    request.dispatch('running', {}, { delay: 0 })
    request.dispatch('delayed', {}, { delay: HOUR })
    request.dispatch('queued', {}, { delay: 0 })
    return ''
  })

  await app.inject('/')
  const signal = await started
  await app.close()

  t.equal(signal.reason.code, 'FST_DEFER_ABANDONED')
  const reports = app.reports.map(({ name, code, request }) => ({ name, code, url: request.url }))
  t.strictSame(reports.toSorted((a, b) => a.name.localeCompare(b.name)), [
    { name: 'delayed', code: 'FST_DEFER_ABANDONED', url: '/' },
    { name: 'its callback', code: 'FST_DEFER_ABANDONED', url: '/' },
    { name: 'queued', code: 'FST_DEFER_ABANDONED', url: '/' },
    { name: 'running', code: 'FST_DEFER_ABANDONED', url: '/' }
  ])
  t.strictSame(counts(app), { abandoned: 3 })
})

test('delayed jobs keep no request pending, and a close reports at once those that are not due in time', async (t) => {
  const options = { maxPending: REQUESTS / 2, shutdownTimeout: HOUR / 2 }
  const app = await queueApp(t, { jobs: { work } }, options, { logger: false })
  app.get('/', async (request) => {
    for (let job = 0; job < JOBS_PER_REQUEST; job++) request.dispatch('work', {}, { delay: HOUR })
    return ''
  })

  const statuses = new Set()
  for (let sent = 0; sent < REQUESTS; sent++) {
    const response = await app.inject('/')
    statuses.add(response.statusCode)
    await turns(2)
  }
  t.strictSame([...statuses], [200])
  t.strictSame(counts(app), {})

  await app.dispatch('work', {}, { delay: 20 })
  await app.close()
  t.strictSame(counts(app), { abandoned: REQUESTS * JOBS_PER_REQUEST, completed: 1 })
  t.equal(app.reports.length, REQUESTS * JOBS_PER_REQUEST)
  await t.rejects(app.dispatch('work'), { code: 'FST_DEFER_ABANDONED' })
})

test('a retry that cannot come due before the close ends is reported at once', async (t) => {
  const closing = latch()
  async function failsDuringClose () {
    await closing
    await nextTurn()
    throw new Error('no')
  }
  const app = await queueApp(t, { jobs: { failsDuringClose } })
  app.addHook('preClose', async () => closing.open())

  await app.dispatch('failsDuringClose', {}, { backoff: HOUR })
  await app.close()
  t.strictSame(counts(app), { abandoned: 1 })
})

test('a job whose callbacks are cut off by a shutdown counts once', async (t) => {
  const started = latch()
  function callback () {
    started.open()
    return never()
  }
  const app = await queueApp(t, { jobs: { work: () => defer(callback) } }, { shutdownTimeout: 0 })

  await app.dispatch('work')
  await started
  await app.close()
  await nextTurn()
  t.strictSame(counts(app), { abandoned: 1 })
})

test('getJob knows a job that waits behind a callback, until a shutdown gives up on it', async (t) => {
  const app = await queueApp(t, { jobs: { work } }, { shutdownTimeout: 0 })
  app.get('/', async (request) => {
    request.defer(never)
    return request.dispatch('work')
  })

  const { id } = (await app.inject('/')).json()
  await turns(2)
  t.match(await app.getJob(id), { state: 'waiting' })

  await app.close()
  t.equal(await app.getJob(id), undefined)
  t.equal(app.reports.at(-1).name, 'work')
})

test('a waiting job lets its request be collected, and is then reported with a summary of it', async (t) => {
  const { message, exited } = await startFixture(t, 'heap.js', ['sleeping'], ['--expose-gc'])
  t.strictSame(message, { retained: 0, reported: ['req-1 GET /?a=1', 'req-2 GET /?a=2'] })
  t.match(await exited, { code: 0 }, 'the job does not keep the process alive')
})

test('the report of a job whose request has been collected names that request', async (t) => {
  const reported = []
  function onError (_error, { request }) {
    reported.push({ method: request.method, url: request.url, raw: request.raw })
  }
  const app = await queueApp(t, { jobs: { work } }, { onError })
  app.get('/', async (request) => {
    request.dispatch('work', {}, { delay: HOUR })
    return ''
  })

  await app.inject('/?a=1')
  await turns(5)
  t.capture(WeakRef.prototype, 'deref', () => undefined)
  await app.close()
  t.strictSame(reported, [{ method: 'GET', url: '/?a=1', raw: undefined }])
})
