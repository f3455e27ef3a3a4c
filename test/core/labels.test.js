'use strict'

const { tracingChannel } = require('node:diagnostics_channel')
const { test } = require('tap')
const { buildApp, call, counts, never } = require('../helpers/app')
const { listen } = require('../helpers/client')

const guests = ['ann', 'bob', 'cleo']

function fail () {
  throw new Error('the mailer is down')
}

test('all the callbacks with one label run, and forget does not match a label', async (t) => {
  const app = await buildApp(t)
  const invited = []
  app.get('/', async (request) => {
    for (const guest of guests) request.defer(() => invited.push(guest), { label: 'invite' })
    request.deferred.forget('invite')
    return { waiting: request.deferred.size }
  })

  const response = await fetch(await listen(app))
  t.strictSame(await response.json(), { waiting: 3 })
  await app.drainDeferred()
  t.strictSame(invited, guests)
})

test('a report calls a callback by its name, or else by its label', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => {
    request.defer(fail, { label: 'receipt' })
    request.defer(fail, { label: 'unused', name: 'reindex' })
    request.defer(never, { label: 'stuck', timeout: 1 })
    return 'ordered'
  })
  await call(app)

  t.strictSame(app.reports.map(({ name }) => name), ['receipt', 'reindex', 'stuck'], 'for onError')
  t.strictSame(app.logs.map(({ callback }) => callback), ['receipt', 'reindex', 'stuck'], 'in the log')
  t.match(app.reports[2].error.message, "Deferred work 'stuck'", 'in the error of a timeout')
})

test('a trace calls a callback by its label, which is not its callbackName', async (t) => {
  const channel = tracingChannel('fastify-defer.callback')
  const traced = []
  const subscribers = { start: ({ name }) => traced.push(name) }
  channel.subscribe(subscribers)
  t.teardown(() => channel.unsubscribe(subscribers))

  const app = await buildApp(t)
  app.get('/', async (request) => {
    const callback = request.defer(() => {}, { label: 'receipt' })
    t.equal(callback.callbackName, undefined)
    return 'ordered'
  })
  await call(app)

  t.strictSame(traced, ['receipt'])
})

test('a callback that is replaced by name is logged at debug', async (t) => {
  const app = await buildApp(t)
  const invited = []
  app.get('/', { logLevel: 'debug' }, async (request) => {
    for (const guest of guests) request.defer(() => invited.push(guest), 'invite')
    request.defer(() => {}, 'cancelled').cancel()
    return 'invited'
  })
  await call(app)

  const replaced = { callback: 'invite', msg: /replaced by a later one with the same name/ }
  const debugLines = app.logs.filter(({ level }) => level === 20)
  t.strictSame(invited, ['cleo'])
  t.strictSame(counts(app), { completed: 1, skipped: 3 })
  t.equal(debugLines.length, 2)
  t.match(debugLines, [replaced, replaced])
})

test('a label that is no string is refused', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => request.defer(() => {}, { label: 7 }))
  const response = await call(app)
  t.match(response.json(), { code: 'FST_DEFER_INVALID_ARGUMENT', message: /'label' takes a string, but got 7/ })
})
