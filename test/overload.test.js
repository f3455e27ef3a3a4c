'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts, latch, nextTurn } = require('./helpers/app')

test('concurrency limits the requests whose work runs, first in, first out', async (t) => {
  const app = await buildApp(t, { concurrency: 2 })
  const gates = [latch(), latch(), latch(), latch()]
  const started = []
  app.get('/:id', async (request) => {
    const id = Number(request.params.id)
    request.defer(() => started.push(id) && gates[id])
    return ''
  })
  for (const id of gates.keys()) await app.inject(`/${id}`)
  await nextTurn()
  t.strictSame([started, counts(app)], [[0, 1], { pending: 4, running: 2 }])
  gates[1].open()
  await nextTurn()
  t.strictSame(started, [0, 1, 2])
  for (const gate of gates) gate.open()
  await app.drainDeferred()
  t.strictSame([started, counts(app)], [[0, 1, 2, 3], { completed: 4 }])
})

test('a long queue of synchronous work does not overflow the stack', async (t) => {
  const app = await buildApp(t, { concurrency: 1 })
  const gate = latch()
  app.get('/first', async (request) => request.defer(() => gate) && '')
  app.get('/', async (request) => request.defer(() => {}) && '')
  await app.inject('/first')
  await Promise.all(Array.from({ length: 5000 }, () => app.inject('/')))
  gate.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 5001 })
})

test("'reject' refuses routes that bring work, before their handler, and recovers", async (t) => {
  const app = await buildApp(t, { maxPending: 1 })
  const [gate, admitted, proceed] = [latch(), latch(), latch()]
  let handled = 0
  app.get('/', async (request) => request.defer(() => gate) && ++handled)
  app.get('/admitted', async (request) => {
    admitted.open()
    await proceed
    return request.defer(() => {}) && ''
  })
  app.get('/hooked', { config: { defer: { terminate: () => t.fail('refused requests have no hooks') } } }, async () => ++handled)
  app.get('/health', async (request) => request.deferred.size)

  const inFlight = app.inject('/admitted').end()
  await admitted
  await app.inject('/health')
  await app.inject('/')
  for (const url of ['/', '/', '/hooked']) {
    const response = await app.inject(url)
    t.match([response.statusCode, response.headers['retry-after'], response.json()], [503, '1', { code: 'FST_DEFER_OVERLOADED' }])
  }
  t.equal(handled, 1)
  t.equal((await app.inject('/health')).statusCode, 200)
  proceed.open()
  t.equal((await inFlight).statusCode, 200)
  t.match(app.logs, { length: 1, 0: { level: 40, rejected: 1, err: { code: 'FST_DEFER_OVERLOADED' } } })

  gate.open()
  await app.drainDeferred()
  t.equal((await call(app)).statusCode, 200)
  t.strictSame(counts(app), { completed: 3, rejected: 3 })
})

test('what other hooks defer for a refused request is reported, not queued', async (t) => {
  const app = bareApp(t)
  const gate = latch()
  const reported = []
  app.addHook('onRequest', async (request) => { request.defer(() => gate, 'audit', true) })
  app.register(deferPlugin, { maxPending: 1, onError: (error, { name }) => reported.push([error.code, name]) })
  app.get('/', async () => '')
  await app.inject('/')
  t.equal((await app.inject('/')).statusCode, 503)
  gate.open()
  await app.drainDeferred()
  t.strictSame([reported, counts(app)], [[['FST_DEFER_DROPPED', 'audit']], { completed: 1, dropped: 1, rejected: 1 }])
})

test("'drop' serves the request and reports its work, with few log lines", async (t) => {
  const app = await buildApp(t, { maxPending: 1 })
  const gate = latch()
  let now = performance.now()
  t.capture(performance, 'now', () => now)
  app.get('/stuck', async (request) => request.defer(() => gate) && '')
  app.get('/:status', { config: { defer: { overflow: 'drop', terminate: function track () {} } } }, async (request, reply) => {
    request.defer(() => {}, 'view')
    return reply.code(request.params.status).send()
  })
  await app.inject('/stuck')
  for (const status of [200, 200, 404]) t.equal((await app.inject(`/${status}`)).statusCode, status)
  await nextTurn()
  t.strictSame(app.reports.map(({ code, name }) => `${code} ${name}`), ['view', 'track', 'view', 'track', 'track'].map((name) => `FST_DEFER_DROPPED ${name}`))
  t.strictSame(counts(app), { pending: 1, running: 1, dropped: 5, skipped: 1 })
  t.equal(app.logs.length, 1)
  now += 1001
  await app.inject('/200')
  t.match(app.logs, { length: 2, 1: { dropped: 6 } })

  gate.open()
  await app.drainDeferred()
  await call(app, '/200')
  t.equal(app.deferStats().completed, 3)
})
