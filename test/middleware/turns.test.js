'use strict'

// When a layer gets its turn, and in which async context.

const { AsyncLocalStorage } = require('node:async_hooks')
const { test } = require('tap')
const { fastifyRequestContext, requestContext } = require('@fastify/request-context')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, never, nextTurn, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')
const { afterNext, fetchFrom, httpError, passThrough } = require('../helpers/layers')

/** How a handler may end after its client has left, and what a layer is then shown. */
const endings = {
  returns: { end () {}, statusCode: 200 },
  'returns the reply': { end: (reply) => reply, statusCode: 200 },
  throws: { end () { throw new Error('failed') }, statusCode: 500, message: 'failed' },
  'is stuck': { end: never, timeout: 150, statusCode: 500, message: /handler was still at work 150 ms/ }
}

async function testRawResponse (t, { start, server }, isHijacked, { end, timeout = 0, statusCode, message }) {
  const [left, unwound] = [latch(), latch()]
  let hasWorked = false
  const layer = afterNext(({ error }, reply) => unwound.open({ hasWorked, statusCode: reply.statusCode, error }))
  const app = await middlewareApp(t, { use: [layer] }, server)
  app.get('/', { config: { defer: { timeout } } }, async (_request, reply) => {
    if (isHijacked) reply.hijack()
    reply.raw.write('data: begun\n\n')
    await left
    await turns(3)
    hasWorked = true
    return end(reply)
  })

  const client = await start(app, '/')
  await client.responded()
  await client.hangUp()
  left.open()

  const seen = await unwound
  t.ok(seen.hasWorked, 'the layer did not unwind when the client left')
  t.equal(seen.statusCode, statusCode)
  t.match(seen.error?.message, message)
}

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  for (const kind of ['hijacked', 'raw']) {
    for (const [name, ending] of Object.entries(endings)) {
      const options = name === 'throws' && kind === 'raw' ? needs.lateErrors : {}
      const title = `over ${transport}, a layer around a ${kind} response waits for a handler that ${name}`
      test(title, options, (t) => testRawResponse(t, transports[transport], kind === 'hijacked', ending))
    }
  }
}

/** An app whose layer opens `unwound` with what it is shown. */
async function unwindingApp (t) {
  const unwound = latch()
  const layer = afterNext(({ error }, reply) => unwound.open({ statusCode: reply.statusCode, code: error.code }))
  return { app: await middlewareApp(t, { use: [layer] }), unwound }
}

test('a layer is told of a handler that throws after its hijacked response has ended', async (t) => {
  const failures = [
    () => { throw new Error('failed') },
    () => Promise.reject() // eslint-disable-line prefer-promise-reject-errors
  ]
  for (const fail of failures) {
    const { app, unwound } = await unwindingApp(t)
    app.get('/', (_request, reply) => {
      reply.hijack().raw.end()
      return fail()
    })
    await transports['HTTP/1.1'].start(app, '/')
    t.strictSame(await unwound, { statusCode: 500, code: 'FST_DEFER_NO_OUTCOME' })
  }
})

test('a layer is told of a handler that outlasts timeout after a hang-up', async (t) => {
  const { app, unwound } = await unwindingApp(t)
  const started = latch()
  app.get('/', { config: { defer: { timeout: 20 } } }, async () => {
    started.open()
    await unwound
    throw new Error('failed')
  })
  const client = await transports['HTTP/1.1'].start(app, '/')
  await started
  await client.hangUp()
  t.strictSame(await unwound, { statusCode: 500, code: 'FST_DEFER_NO_OUTCOME' })
})

test('a layer that throws while it waits for next() answers at once, whatever the handler does', async (t) => {
  const tooSlow = httpError(504, 'too slow')
  async function giveUp () {
    await turns(2)
    throw tooSlow
  }
  async function slowHandler () {
    await turns(3)
    return 'secret'
  }
  async function errorHandler (error) {
    await turns(5)
    return error.message
  }

  for (const handler of [never, slowHandler]) {
    const seen = []
    const limit = (_request, _reply, next) => Promise.race([next(), giveUp()])
    const inner = afterNext(({ error }, reply) => seen.push({ statusCode: reply.statusCode, error }))
    const app = await middlewareApp(t, { use: [limit, inner] })
    app.get('/', { errorHandler }, handler)

    const { statusCode, body } = await call(app)
    t.equal(statusCode, 504)
    t.equal(body, 'too slow')
    t.strictSame(seen, [{ statusCode: 504, error: tooSlow }])
  }
})

test("a layer's stores and transaction reach the handler, whatever hook lies between", async (t) => {
  const [layerStorage, hookStorage] = [new AsyncLocalStorage(), new AsyncLocalStorage()]
  const runOutside = AsyncLocalStorage.snapshot()

  function layer (_request, _reply, next) {
    return deferPlugin.deferTransaction(() => layerStorage.run('layer', next), { succeeded: () => false })
  }
  async function handler (request) {
    request.defer(() => t.fail('rolled back'))
    return `${layerStorage.getStore()} ${requestContext.get('own') ?? hookStorage.getStore()}`
  }

  const addContext = (app) => app.register(fastifyRequestContext, { defaultStoreValues: { own: 'hook' } })
  const stayingHook = (_request, _reply, done) => hookStorage.run('hook', done)
  const leavingHook = (_request, _reply, done) => runOutside(() => hookStorage.run('hook', done))
  // Each adds its hook before or after the plugins are registered.
  const hooksBetween = {
    'request-context first': { before: addContext },
    'request-context last': { after: addContext },
    'a hook that leaves the context': { after: (app) => app.addHook('preHandler', leavingHook) },
    'a hook that stays in it': { after: (app) => app.addHook('preHandler', stayingHook) }
  }

  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    for (const [between, { before, after }] of Object.entries(hooksBetween)) {
      const app = bareApp(t)
      before?.(app)
      await app.register(deferPlugin).register(middlewarePlugin, { hook })
      after?.(app)
      app.post('/', { config: { middleware: layer } }, handler)
      app.post('/passed-on', { config: { middleware: passThrough() } }, (_request, reply) => reply.callNotFound())
      app.setNotFoundHandler({ config: { middleware: layer } }, handler)

      for (const path of ['/', '/unknown', '/passed-on']) {
        const { body } = await fetchFrom(app, path, { method: 'POST', body: 'text' })
        t.equal(body, 'layer hook', `${hook}, ${between}, ${path}`)
      }
      await app.close()
    }
  }
})

test("a layer that times out has its error handled in its own request's context", async (t) => {
  const storage = new AsyncLocalStorage()
  const layer = afterNext((_response, reply) => reply.request.url === '/stuck' ? never() : nextTurn())
  const app = await middlewareApp(t, { use: [layer] })
  app.addHook('onRequest', (request, _reply, done) => storage.run(request.url, done))
  app.setErrorHandler(() => storage.getStore())

  // The two responses come together, so that the timers of their turns are started in one go.
  const bothStarted = latch()
  let started = 0
  app.get('/:name', { config: { defer: { timeout: 200 } } }, async () => {
    started++
    if (started === 2) bothStarted.open()
    await bothStarted
    return 'fine'
  })

  const [, stuck] = await Promise.all([app.inject('/quick'), app.inject('/stuck')])
  t.equal(stuck.body, '/stuck')
})
