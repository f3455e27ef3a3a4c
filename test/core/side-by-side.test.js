'use strict'

// `defer` with a list of functions.

const { test } = require('tap')
const { defer, runWithDefer, DeferredCallback, DeferredCallbackCollection } = require('fastify-defer')
const { buildApp, call, counts, latch, never, nextTurn } = require('../helpers/app')

/** Runs one request whose handler calls `deferWork`, and waits for its work. */
async function runRequest (t, deferWork) {
  const app = await buildApp(t)
  app.get('/', async (request) => {
    deferWork(request)
    return 'ordered'
  })
  await call(app)
  return app
}

test('the functions of a list start together, and the next callback waits for all of them', async (t) => {
  const events = []
  const warehouseStarted = latch()

  async function sendReceipt () {
    events.push('receipt starts')
    await warehouseStarted
    await nextTurn()
    events.push('receipt ends')
  }
  function notifyWarehouse () {
    events.push('warehouse')
    warehouseStarted.open()
  }

  const app = await runRequest(t, (request) => {
    request.defer(() => events.push('before'))
    request.defer([sendReceipt, notifyWarehouse])
    request.defer(() => events.push('after'))
  })
  t.strictSame(events, ['before', 'receipt starts', 'warehouse', 'receipt ends', 'after'])
  t.strictSame(counts(app), { completed: 3 })
})

test('a list fails once, after all its functions have ended, with every failure in order', async (t) => {
  const lateError = new Error('late')
  const earlyError = new Error('early')
  let hasFinished = false

  async function failLate () {
    await nextTurn()
    throw lateError
  }
  function failAtOnce () {
    throw earlyError
  }
  async function finish () {
    await nextTurn()
    await nextTurn()
    hasFinished = true
  }

  const app = await runRequest(t, (request) => request.defer([failLate, failAtOnce, finish], { label: 'order' }))
  const [{ error, name }] = app.reports
  t.strictSame(counts(app), { failed: 1 })
  t.ok(hasFinished)
  t.type(error, AggregateError)
  t.strictSame(error.errors, [lateError, earlyError])
  t.equal(name, 'order')
  t.equal(app.logs[0].function, 'failLate, failAtOnce, finish')
})

test('a list has one timeout and one signal', async (t) => {
  const signals = []
  const hang = ({ signal }) => {
    signals.push(signal)
    return never()
  }

  const app = await runRequest(t, (request) => request.defer([hang, hang], { timeout: 1 }))
  t.strictSame(counts(app), { timedOut: 1 })
  t.equal(signals[0], signals[1])
  t.equal(signals[0].reason, app.reports[0].error)
  t.equal(app.reports[0].error.cause, undefined)
})

test('the timeout of a list has the failures until then as its cause', async (t) => {
  const failure = new Error('the mailer is down')
  const app = await runRequest(t, (request) => request.defer([() => Promise.reject(failure), never], { timeout: 1 }))
  const [{ error }] = app.reports
  t.equal(error.code, 'FST_DEFER_TIMEOUT')
  t.strictSame(error.cause.errors, [failure])
})

test('a list is replaced by name as a whole, and a change to it after the call has no effect', async (t) => {
  const ran = []
  const app = await runRequest(t, (request) => {
    const functions = [() => ran.push('kept')]
    request.defer([() => ran.push('replaced')], 'notify')
    request.defer(functions, 'notify')
    functions.push(() => ran.push('added too late'))
  })
  t.strictSame(ran, ['kept'])
  t.strictSame(counts(app), { completed: 1, skipped: 1 })
})

test('the bare defer() and a collection take a list too, even an empty one', async (t) => {
  const ran = []
  await runWithDefer(() => defer([() => ran.push('command')]))

  const collection = new DeferredCallbackCollection()
  collection.add([])
  collection.add([() => ran.push('collection')])
  await collection.invoke()

  t.strictSame(ran, ['command', 'collection'])
})

test('anything in a list that is no function is refused at the call', async (t) => {
  const work = () => {}
  const refusals = [
    [[work, undefined], /got undefined at index 1 of its list/],
    [[[work]], /got a list of \[function\] at index 0/],
    [new Array(1), /got undefined at index 0/],
    [[work, Promise.resolve()], /got a promise at index 1 of its list\. The work has already started/]
  ]
  for (const [list, message] of refusals) {
    t.throws(() => new DeferredCallback(list), { code: 'FST_DEFER_INVALID_ARGUMENT', message })
  }
})
