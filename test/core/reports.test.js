'use strict'

// How an app learns of a loss.

const { join } = require('node:path')
const { test } = require('tap')
const { buildSync } = require('esbuild')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const { buildApp, call, counts, latch, never, nextTurn } = require('../helpers/app')
const { startNode } = require('../helpers/child')
const { transports } = require('../helpers/client')

/** A plain `Fastify()` whose route defers work that fails. `lines` returns what is new on standard error. */
async function plainApp (t, options, serverOptions) {
  const written = t.capture(console, 'error')
  const app = Fastify({ forceCloseConnections: true, ...serverOptions })
  t.teardown(() => app.close())
  await app.register(deferPlugin, options)
  app.get('/orders/:id', async (request) => {
    request.defer(function sendReceipt () { throw new Error('boom') }, 'receipt')
    return ''
  })
  return { app, lines: () => written.args().map(([, level, fields, message]) => ({ level, message, ...fields })) }
}

test('with no logger and no onError, losses go to standard error, with their route and function', async (t) => {
  const { app, lines } = await plainApp(t, { timeout: 5 })
  const started = latch()
  app.get('/silent', (request) => {
    request.defer(() => {})
    started.open()
  })
  await call(app, '/orders/42')
  const failure = {
    level: '[error]',
    reqId: 'req-1',
    route: 'GET /orders/:id',
    function: 'sendReceipt',
    callback: 'receipt',
    err: { message: 'boom' }
  }
  t.match(lines(), { length: 1, 0: failure })

  const client = await transports['HTTP/1.1'].start(app, '/silent')
  await started
  await client.hangUp()
  await app.drainDeferred()
  const warning = {
    level: '[warn]',
    route: 'GET /silent',
    skipped: [{ function: 'anonymous' }],
    err: { code: 'FST_DEFER_NO_OUTCOME' }
  }
  t.match(lines(), { length: 1, 0: warning })
})

test('losses go to standard error in a minified bundle whose missing logger was given a level', async (t) => {
  const contents = `
    const app = require('fastify')().register(require('./dist'))
    app.log.level = 'debug'
    app.get('/', async (request) => {
      request.defer(() => { throw new Error('boom') })
      return ''
    })
    app.inject('/').then(() => app.close())
  `
  const outfile = join(t.testdir(), 'bundle.js')
  const stdin = { contents, resolveDir: join(__dirname, '../..') }
  buildSync({ stdin, outfile, bundle: true, minify: true, platform: 'node' })
  t.match(await startNode(t, [outfile]).exited, { code: 0, stderr: /boom.*deferred work failed/s })
})

test('onError or a logger, even a silent one, takes the place of standard error', async (t) => {
  const setups = [{ options: { onError () {} } }, { options: {}, serverOptions: { logger: { level: 'silent' } } }]
  for (const { options, serverOptions } of setups) {
    const { app, lines } = await plainApp(t, options, serverOptions)
    await call(app, '/orders/42')
    t.strictSame(lines(), [])
  }
  const { app, lines } = await plainApp(t, { onError () { throw new Error('worse') } })
  await call(app, '/orders/42')
  const bothErrors = { err: { message: 'worse' }, reported: { message: 'boom' }, function: 'sendReceipt' }
  t.match(lines(), [bothErrors], 'an onError that fails goes to standard error')
})

test('a timeout names its route and function, so that two of them differ', async (t) => {
  const app = await buildApp(t, { timeout: 1, terminate: function track () { return never() } })
  app.get('/orders/:id', async (request) => {
    request.defer(() => never(), 'receipt')
    request.defer(never)
    return ''
  })
  await call(app, '/orders/42')
  t.strictSame(app.reports.map(({ error }) => error.message.split(' did not')[0]), [
    "Deferred work 'receipt' (function anonymous) of GET /orders/:id",
    'Deferred work (function never) of GET /orders/:id',
    "Deferred work 'track' (function track) of GET /orders/:id"
  ])
})

test('a failing callback is logged and reported, and the rest run', async (t) => {
  const app = await buildApp(t)
  let current
  app.get('/', async (request) => {
    current = request
    request.defer(() => { throw new Error('thrown') }, 'one %s\n')
    request.defer(async () => { throw new Error('rejected') })
    request.defer(() => Promise.reject(undefined)) // eslint-disable-line prefer-promise-reject-errors
    request.defer(() => {})
    return ''
  })
  await call(app)
  t.match(app.logs, [
    { level: 50, reqId: 'req-1', callback: 'one %s\n', err: { message: 'thrown' } },
    { level: 50, err: { message: 'rejected' } },
    { level: 50 }
  ])
  t.strictSame(app.reports.map(({ error, name }) => ({ message: error?.message, name })), [
    { message: 'thrown', name: 'one %s\n' },
    { message: 'rejected', name: undefined },
    { message: undefined, name: undefined }
  ])
  t.equal(app.reports[0].request, current)
  t.strictSame(counts(app), { failed: 3, completed: 1 })
})

test('an onError that throws or rejects is logged and stops nothing', async (t) => {
  for (const onError of [() => { throw new Error('worse') }, async () => { throw new Error('worse') }]) {
    const app = await buildApp(t, { onError })
    app.get('/', async (request) => {
      request.defer(() => { throw new Error('bad') })
      request.defer(() => {})
      return ''
    })
    await call(app)
    await nextTurn()
    t.strictSame(app.logs.map((line) => line.err.message), ['bad', 'worse'])
    t.strictSame(counts(app), { failed: 1, completed: 1 })
  }
})

test('an error that cannot be logged stops nothing', async (t) => {
  const written = t.capture(console, 'error')
  const app = await buildApp(t)
  const unloggable = new Error()
  Object.defineProperty(unloggable, 'trap', { enumerable: true, get () { throw new Error('unreadable') } })
  app.get('/', async (request) => {
    request.defer(() => { throw unloggable })
    request.defer(() => {})
    return ''
  })
  await call(app)
  t.match(written.args(), [['%s', '[error]', { err: { message: 'unreadable' } }]])
  t.strictSame(counts(app), { failed: 1, completed: 1 })
  t.equal(app.reports.length, 1)
})
