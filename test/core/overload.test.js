'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts, latch, nextTurn } = require('../helpers/app')

test('concurrency limits the requests whose work runs, first in, first out', async (t) => {
  const app = await buildApp(t, { concurrency: 2 })
  const latches = [latch(), latch(), latch(), latch()]
  const started = []
  app.get('/:id', async (request) => {
    const id = Number(request.params.id)
    request.defer(() => {
      started.push(id)
      return latches[id]
    })
    return ''
  })
  for (const id of latches.keys()) await app.inject(`/${id}`)
  await nextTurn()
  t.strictSame(started, [0, 1])
  t.strictSame(counts(app), { pending: 4, running: 2 })
  latches[1].open()
  await nextTurn()
  t.strictSame(started, [0, 1, 2])
  for (const finish of latches) finish.open()
  await app.drainDeferred()
  t.strictSame(started, [0, 1, 2, 3])
  t.strictSame(counts(app), { completed: 4 })
})

test('a long queue of synchronous work does not overflow the stack', async (t) => {
  const app = await buildApp(t, { concurrency: 1 })
  const finish = latch()
  app.get('/first', async (request) => {
    request.defer(() => finish)
    return ''
  })
  app.get('/', async (request) => {
    request.defer(() => {})
    return ''
  })
  await app.inject('/first')
  await Promise.all(Array.from({ length: 5000 }, () => app.inject('/')))
  finish.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 5001 })
})

test("'reject' refuses routes that bring work, before their handler, and recovers", async (t) => {
  const app = await buildApp(t, { maxPending: 1 })
  const finish = latch()
  const admitted = latch()
  const proceed = latch()
  let handled = 0
  app.get('/', async (request) => {
    request.defer(() => finish)
    handled++
    return ''
  })
  app.get('/admitted', async (request) => {
    admitted.open()
    await proceed
    request.defer(() => {})
    return ''
  })
  const terminate = () => t.fail('refused requests have no hooks')
  app.get('/hooked', { config: { defer: { terminate } } }, async () => {
    handled++
    return ''
  })
  app.get('/health', async (request) => request.deferred.size)

  const inFlight = app.inject('/admitted').end()
  await admitted
  await app.inject('/health')
  await app.inject('/')
  for (const url of ['/', '/', '/hooked']) {
    const response = await app.inject(url)
    t.equal(response.statusCode, 503)
    t.equal(response.headers['retry-after'], '1')
    t.match(response.json(), { code: 'FST_DEFER_OVERLOADED' })
  }
  t.equal(handled, 1)
  t.equal((await app.inject('/health')).statusCode, 200)
  proceed.open()
  t.equal((await inFlight).statusCode, 200)
  t.match(app.logs, { length: 1, 0: { level: 40, rejected: 1, err: { code: 'FST_DEFER_OVERLOADED' } } })

  finish.open()
  await app.drainDeferred()
  t.equal((await call(app)).statusCode, 200)
  t.strictSame(counts(app), { completed: 3, rejected: 3 })
})

test('what other hooks defer for a refused request is reported, not queued', async (t) => {
  const app = bareApp(t)
  const finish = latch()
  const reported = []
  app.addHook('onRequest', async (request) => { request.defer(() => finish, 'audit', true) })
  app.register(deferPlugin, { maxPending: 1, onError: (error, { name }) => reported.push({ code: error.code, name }) })
  app.get('/', async () => '')
  await app.inject('/')
  t.equal((await app.inject('/')).statusCode, 503)
  finish.open()
  await app.drainDeferred()
  t.strictSame(reported, [{ code: 'FST_DEFER_DROPPED', name: 'audit' }])
  t.strictSame(counts(app), { completed: 1, dropped: 1, rejected: 1 })
})

test("'drop' serves the request and reports its work, with few log lines", async (t) => {
  const app = await buildApp(t, { maxPending: 1 })
  const finish = latch()
  let now = performance.now()
  t.capture(performance, 'now', () => now)
  app.get('/stuck', async (request) => {
    request.defer(() => finish)
    return ''
  })
  const config = { defer: { overflow: 'drop', terminate: function track () {} } }
  app.get('/:status', { config }, async (request, reply) => {
    request.defer(() => {}, 'view')
    return reply.code(request.params.status).send()
  })
  await app.inject('/stuck')
  for (const status of [200, 200, 404]) t.equal((await app.inject(`/${status}`)).statusCode, status)
  await nextTurn()
  t.strictSame(app.reports.map(({ name }) => name), ['view', 'track', 'view', 'track', 'track'])
  t.strictSame(app.reports.map(({ code }) => code), Array(5).fill('FST_DEFER_DROPPED'))
  t.strictSame(counts(app), { pending: 1, running: 1, dropped: 5, skipped: 1 })
  t.equal(app.logs.length, 1)
  now += 1001
  await app.inject('/200')
  t.match(app.logs, { length: 2, 1: { dropped: 6 } })

  finish.open()
  await app.drainDeferred()
  await call(app, '/200')
  t.equal(app.deferStats().completed, 3)
})
