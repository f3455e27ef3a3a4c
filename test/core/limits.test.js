'use strict'

const { once } = require('node:events')
const { test } = require('tap')
const { buildApp, call, counts, latch, never, nextTurn } = require('../helpers/app')

test('a callback that times out is aborted and reported, and the next one runs', async (t) => {
  const app = await buildApp(t, { timeout: 5 })
  const late = latch()
  let reason, stuckContext
  app.get('/', async (request) => {
    request.defer(async ({ signal }) => {
      await once(signal, 'abort')
      reason = signal.reason
      await late
      throw new Error('too late to count')
    }, 'slow')
    request.defer((context) => {
      stuckContext = context
      return never()
    })
    request.defer(({ signal }) => t.notOk(signal.aborted))
    return ''
  })
  await call(app)
  late.open()
  await nextTurn()
  t.equal(reason.code, 'FST_DEFER_TIMEOUT')
  t.ok(stuckContext.signal.aborted, 'a signal that is first read afterwards is aborted too')
  t.match(app.reports, [{ error: reason, name: 'slow' }, { code: 'FST_DEFER_TIMEOUT' }])
  t.match(app.logs[0], { level: 50, callback: 'slow' })
  t.strictSame(counts(app), { timedOut: 2, completed: 1 })
})

test('for timeout, the call beats the route and the route beats the scope', async (t) => {
  const app = await buildApp(t, { timeout: 1, terminate: never })
  app.get('/', { config: { defer: { timeout: 2 } } }, async (request) => {
    request.defer(never)
    request.defer(never, { timeout: 3 })
    return ''
  })
  await call(app)
  await call(app, '/missing')
  t.strictSame(app.reports.map(({ error }) => /(\d+) ms/.exec(error.message)[1]), ['2', '3', '2', '1'])
})

test('timeout 0 is no limit', async (t) => {
  const app = await buildApp(t, { timeout: 1 })
  const otherTimedOut = latch()
  app.get('/patient', async (request) => {
    request.defer(() => otherTimedOut, { timeout: 0 })
    return ''
  })
  app.get('/other', async (request) => {
    request.defer(({ signal }) => once(signal, 'abort').then(otherTimedOut.open), { timeout: 10 })
    return ''
  })
  await app.inject('/patient')
  await call(app, '/other')
  t.strictSame(counts(app), { completed: 1, timedOut: 1 })
})

test('past maxCallbacks defer throws, and what was accepted still runs', async (t) => {
  const app = await buildApp(t)
  app.get('/', { config: { defer: { maxCallbacks: 2 } } }, async (request) => {
    request.defer(() => {})
    request.defer(() => {})
    const refusal = { code: 'FST_DEFER_TOO_MANY', message: /More than 2 .* raise maxCallbacks/ }
    t.throws(() => request.deferred.add(() => {}), refusal)
    return ''
  })
  await call(app)
  t.strictSame(counts(app), { completed: 2 })
})

test('a callback that defers itself for ever stops at the default limit', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => {
    request.defer(function again () { request.defer(again) })
    return ''
  })
  await call(app)
  t.strictSame(counts(app), { completed: 999, failed: 1 })
  t.equal(app.reports[0].code, 'FST_DEFER_TOO_MANY')
})

test('deferStats is a snapshot with every counter', async (t) => {
  const app = await buildApp(t)
  app.deferStats().failed++
  t.strictSame(app.deferStats(), {
    pending: 0,
    running: 0,
    completed: 0,
    failed: 0,
    timedOut: 0,
    skipped: 0,
    dropped: 0,
    abandoned: 0,
    rejected: 0
  })
})
