'use strict'

// How an app learns of a loss.

const { join } = require('node:path')
const { test } = require('tap')
const { buildSync } = require('esbuild')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const { buildApp, call, counts, latch, never, nextTurn } = require('./helpers/app')
const { startNode } = require('./helpers/child')
const { transports } = require('./helpers/client')

/** A plain `Fastify()`, and what is written to standard error. */
async function plainApp (t, options, serverOptions) {
  const written = t.capture(console, 'error')
  const app = Fastify({ forceCloseConnections: true, ...serverOptions })
  t.teardown(() => app.close())
  await app.register(deferPlugin, options)
  app.get('/orders/:id', async (request) => request.defer(function sendReceipt () { throw new Error('boom') }, 'receipt') && '')
  return { app, lines: () => written.args().map(([, level, fields, message]) => ({ level, message, ...fields })) }
}

test('with no logger and no onError, losses go to standard error, with their route and function', async (t) => {
  const { app, lines } = await plainApp(t, { timeout: 5 })
  const started = latch()
  app.get('/silent', (request) => { started.open(request.defer(() => {})) })
  await call(app, '/orders/42')
  t.match(lines(), { length: 1, 0: { level: '[error]', reqId: 'req-1', route: 'GET /orders/:id', function: 'sendReceipt', callback: 'receipt', err: { message: 'boom' } } })

  const client = await transports['HTTP/1.1'].start(app, '/silent')
  await started.then(client.hangUp).then(() => app.drainDeferred())
  t.match(lines(), { length: 1, 0: { level: '[warn]', route: 'GET /silent', skipped: [{ function: 'anonymous' }], err: { code: 'FST_DEFER_NO_OUTCOME' } } })
})

test('so they do in a minified bundle, and if the missing logger was given a level', async (t) => {
  const contents = `
    const app = require('fastify')().register(require('./dist'))
    app.log.level = 'debug'
    app.get('/', async (request) => request.defer(() => { throw new Error('boom') }) && '').inject('/').then(() => app.close())`
  const outfile = join(t.testdir(), 'bundle.js')
  buildSync({ stdin: { contents, resolveDir: join(__dirname, '..') }, outfile, bundle: true, minify: true, platform: 'node' })
  t.match(await startNode(t, [outfile]).exited, { code: 0, stderr: /boom.*deferred work failed/s })
})

test('onError or a logger, even a silent one, takes the place of standard error', async (t) => {
  for (const setup of [[{ onError () {} }], [{}, { logger: { level: 'silent' } }]]) {
    const { app, lines } = await plainApp(t, ...setup)
    await call(app, '/orders/42')
    t.strictSame(lines(), [])
  }
  const { app, lines } = await plainApp(t, { onError () { throw new Error('worse') } })
  await call(app, '/orders/42')
  t.match(lines(), [{ err: { message: 'worse' }, reported: { message: 'boom' }, function: 'sendReceipt' }], 'unless onError fails')
})

test('a timeout names its route and function, so that two of them differ', async (t) => {
  const app = await buildApp(t, { timeout: 1, terminate: function track () { return never() } })
  app.get('/orders/:id', async (request) => request.defer(() => never(), 'receipt') && request.defer(never) && '')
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
  t.match(app.logs, [{ level: 50, reqId: 'req-1', callback: 'one %s\n', err: { message: 'thrown' } }, { level: 50, err: { message: 'rejected' } }, { level: 50 }])
  t.strictSame(app.reports.map(({ error, name }) => [error?.message, name]), [['thrown', 'one %s\n'], ['rejected', undefined], [undefined, undefined]])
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
  app.get('/', async (request) => {
    request.defer(() => { throw Object.defineProperty(new Error(), 'trap', { enumerable: true, get () { throw new Error('unreadable') } }) })
    request.defer(() => {})
    return ''
  })
  await call(app)
  t.match(written.args(), [['%s', '[error]', { err: { message: 'unreadable' } }]])
  t.strictSame([counts(app), app.reports.length], [{ failed: 1, completed: 1 }, 1])
})
