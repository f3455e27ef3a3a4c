'use strict'

const { tracingChannel } = require('node:diagnostics_channel')
const { once } = require('node:events')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts, latch, never, nextTurn } = require('../helpers/app')
const { connect, transports } = require('../helpers/client')

/** Starts closing, and resolves once the server has closed and an `onClose` hook would have had time to run. */
async function beginClose (app) {
  const serverClosed = once(app.server, 'close')
  const closed = app.close()
  await serverClosed
  for (let turn = 0; turn < 3; turn++) await nextTurn()
  return { closed }
}

test('close waits for the work before any onClose hook, in any order of plugins', async (t) => {
  const app = bareApp(t, { pluginTimeout: 1000 })
  const events = []
  const finish = latch()
  const database = (name) => async (scope) => { scope.addHook('onClose', async () => events.push(name)) }
  app.register(database('earlier closed'))
  app.register(deferPlugin, { terminate: () => events.push('hook') })
  app.register(database('later closed'))
  app.get('/', async (request) => {
    request.defer(() => finish.then(() => events.push('callback')))
    return ''
  })
  await app.inject('/')
  const { closed } = await beginClose(app)
  t.strictSame(events, [])
  finish.open()
  await closed
  t.strictSame(events, ['callback', 'hook', 'later closed', 'earlier closed'])
})

const startInjected = (app, url) => { app.inject(url) }

for (const [name, { start, server }] of Object.entries({ ...transports, inject: { start: startInjected } })) {
  test(`close waits for a handler that has no client and has not deferred yet, over ${name}`, async (t) => {
    const app = await buildApp(t, {}, server)
    const started = latch()
    const finish = latch()
    const events = []
    app.addHook('onClose', async () => events.push('database closed'))
    app.get('/blocker', () => finish)
    app.get('/', async (request) => {
      started.open()
      await finish
      request.defer(() => nextTurn().then(() => events.push('callback')))
    })
    const client = await start(app, '/')
    await started
    await client?.hangUp()
    const { closed } = await beginClose(app)
    finish.open()
    await closed
    t.strictSame(events, ['callback', 'database closed'])
  })
}

test('close waits for the work of a request whose client is still there', async (t) => {
  const app = await buildApp(t, {}, { forceCloseConnections: false })
  const started = latch()
  const closing = latch()
  app.addHook('preClose', async () => closing.open())
  app.addHook('onClose', async () => t.strictSame(counts(app), { completed: 1 }))
  app.get('/', async (request) => {
    started.open()
    await closing
    request.defer(nextTurn)
    return 'answered'
  })
  const client = await connect(app)
  client.send('/', 'GET', 'connection: close\r\n')
  await started
  await Promise.all([app.close(), client.received(/answered/)])
})

test('an injected stream that is left open does not hold up the close, and its work runs', async (t) => {
  const app = await buildApp(t)
  app.get('/hijacked', (_request, reply) => { reply.hijack().raw.write('event') })
  app.get('/raw', (request, reply) => {
    request.defer(() => {})
    reply.raw.write('event')
  })
  for (const url of ['/hijacked', '/raw']) await app.inject({ url, payloadAsStream: true })
  await app.close()
  t.strictSame(counts(app), { completed: 1 })
})

test('after shutdownTimeout everything unfinished is aborted and reported once', async (t) => {
  const app = await buildApp(t, { shutdownTimeout: 10, concurrency: 1 })
  const running = latch()
  const inFlight = latch()
  app.get('/running', { config: { defer: { terminate: function hook () {} } } }, async (request) => {
    request.defer(({ signal }) => {
      running.open(signal)
      return never()
    }, 'running')
    request.defer(never, 'next')
    return ''
  })
  app.get('/queued', async (request) => {
    request.defer(never, 'queued').always()
    request.defer(never, 'would be skipped')
    throw new Error('failed')
  })
  app.get('/in-flight', (request) => {
    request.defer(never, 'in flight')
    inFlight.open()
  })
  app.get('/invoked', async (request) => {
    request.defer(never, 'invoked')
    request.defer(never, 'invoked next')
    request.deferred.invoke()
    return ''
  })
  await app.inject('/running')
  await app.inject('/queued')
  await app.inject('/invoked')
  app.inject('/in-flight').end()
  const signal = await running
  await inFlight
  await app.close()

  t.equal(signal.reason.code, 'FST_DEFER_ABANDONED')
  const reportedNames = app.reports.map(({ name }) => name).sort()
  t.strictSame(reportedNames, ['hook', 'in flight', 'invoked', 'invoked next', 'next', 'queued', 'running'])
  t.strictSame([...new Set(app.reports.map(({ code }) => code))], ['FST_DEFER_ABANDONED'])
  t.equal(app.logs.filter((line) => line.err.code === 'FST_DEFER_ABANDONED').length, 7)
  t.strictSame(counts(app), { abandoned: 7, skipped: 1 })
})

test('a callback that starts in the turn in which the app gives up is aborted too', async (t) => {
  const app = await buildApp(t)
  const started = latch()
  app.get('/', async (request) => {
    request.defer(never, 'started')
    started.open()
    await once(app.server, 'close')
    request.deferred.invoke()
    const [giveUp] = timers.args().find(([, delay]) => delay === 30_000)
    giveUp()
    return ''
  })
  await app.ready()
  const timers = t.capture(global, 'setTimeout', setTimeout)
  await Promise.all([app.inject('/'), started.then(() => app.close())])
  t.match(app.reports, [{ name: 'started', code: 'FST_DEFER_ABANDONED' }])
})

test('a callback deferred after close is reported', async (t) => {
  const app = await buildApp(t)
  let kept
  app.get('/', async (request) => {
    kept = request
    return ''
  })
  await call(app)
  await app.close()
  kept.defer(() => t.fail('the app has closed')).name('late')
  await app.drainDeferred()
  kept.defer(() => t.fail('the app has closed'), 'invoked')
  await kept.deferred.invoke()
  t.match(app.reports, [
    { name: 'late', code: 'FST_DEFER_ABANDONED' },
    { name: 'invoked', code: 'FST_DEFER_ABANDONED' }
  ])
})

test('close still waits when a preClose hook before ours fails', async (t) => {
  const app = bareApp(t)
  app.addHook('preClose', async () => { throw new Error('broken hook') })
  await app.register(deferPlugin)
  const finish = latch()
  app.get('/', async (request) => {
    request.defer(() => finish)
    return ''
  })
  await app.inject('/')
  const { closed } = await beginClose(app)
  finish.open()
  await t.rejects(closed, { message: 'broken hook' })
  t.strictSame(counts(app), { completed: 1 })
})

test('close leaves no timer behind, and no app subscribes to a channel of Fastify', async (t) => {
  const channel = tracingChannel('fastify.request.handler')
  const timers = () => process.getActiveResourcesInfo().filter((type) => type === 'Timeout').length
  const before = timers()
  const busyApp = await buildApp(t, { shutdownTimeout: 0 })
  const idleApp = await buildApp(t)
  busyApp.get('/', async (request) => {
    request.defer(never)
    return ''
  })
  await busyApp.inject('/')
  await idleApp.ready()
  await busyApp.close()
  t.notOk(channel.hasSubscribers)
  await idleApp.close()
  t.notOk(channel.hasSubscribers)
  t.equal(timers(), before)
  t.strictSame(counts(busyApp), { abandoned: 1 })
})
