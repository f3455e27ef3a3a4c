'use strict'

// When a layer gets its turn, and in which async context.

const { AsyncLocalStorage } = require('node:async_hooks')
const { test } = require('tap')
const { fastifyRequestContext, requestContext } = require('@fastify/request-context')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, never, nextTurn, turns } = require('../helpers/app')
const { listen, transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')

const fail = () => { throw new Error('failed') }

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  const { start, server } = transports[transport]

  test(`over ${transport}, a layer around a raw response unwinds when the handler has ended, not when the client leaves`, async (t) => {
    const endings = {
      returns: [() => {}, [200, undefined]],
      'returns the reply': [(reply) => reply, [200, undefined]],
      throws: [fail, [500, 'failed']],
      'is stuck': [never, [500, /handler was still at work 300 ms/]]
    }
    for (const hijack of [true, false]) {
      for (const [name, [end, expected]] of Object.entries(endings)) {
        if (name === 'throws' && !hijack && needs.lateErrors.skip) {
          t.pass(`a handler that ${name}`, { skip: needs.lateErrors.skip })
          continue
        }
        const [left, unwound] = [latch(), latch()]
        let isDone = false
        const app = await middlewareApp(t, { use: [(_request, reply, next) => next().then(({ error }) => unwound.open([isDone, reply.statusCode, error?.message]))] }, server)
        app.get('/', { config: { defer: { timeout: name === 'is stuck' ? 300 : 0 } } }, async (_request, reply) => {
          (hijack ? reply.hijack() : reply).raw.write('data: begun\n\n')
          isDone = await left.then(() => turns(3)).then(() => true)
          return end(reply)
        })
        const client = await start(app, '/')
        left.open(await client.responded().then(client.hangUp))
        t.match(await unwound, [true, ...expected], `a handler that ${name}`)
      }
    }
  })
}

test('a layer is told of a handler that throws after its hijack, and of one that outlasts timeout after a hang-up', async (t) => {
  let unwound
  const started = latch()
  const app = await middlewareApp(t, { use: [(_request, reply, next) => next().then(({ error }) => unwound.open([reply.statusCode, error.code]))] })
  app.get('/sync', (_request, reply) => fail(reply.hijack().raw.end()))
  app.get('/nothing', (_request, reply) => reply.hijack().raw.end() && Promise.reject()) // eslint-disable-line prefer-promise-reject-errors
  app.get('/slow', { config: { defer: { timeout: 20 } } }, () => started.open() ?? unwound.then(fail))
  for (const path of ['/sync', '/nothing', '/slow']) {
    unwound = latch()
    const client = await transports['HTTP/1.1'].start(app, path)
    if (path === '/slow') await started.then(client.hangUp)
    t.strictSame(await unwound, [500, 'FST_DEFER_NO_OUTCOME'], path)
  }
})

test('a layer that throws while it waits for next() answers at once, whatever the handler does meanwhile', async (t) => {
  for (const handler of [never, () => turns(3).then(() => 'secret')]) {
    const inner = []
    const tooSlow = Object.assign(new Error('too slow'), { statusCode: 504 })
    const limit = (_request, _reply, next) => Promise.race([next(), turns(2).then(() => Promise.reject(tooSlow))])
    const app = await middlewareApp(t, { use: [limit, (_request, reply, next) => next().then(({ error }) => inner.push(reply.statusCode, error))] })
    app.get('/', { errorHandler: (error) => turns(5).then(() => error.message) }, handler)
    const { statusCode, body } = await call(app)
    t.strictSame([statusCode, body, inner], [504, 'too slow', [504, tooSlow]])
  }
})

test("a layer's stores and transaction reach the handler, whatever hook lies between", async (t) => {
  const [ofLayer, ofHook] = [new AsyncLocalStorage(), new AsyncLocalStorage()]
  const outside = AsyncLocalStorage.snapshot()
  const layer = (_request, _reply, next) => deferPlugin.deferTransaction(() => ofLayer.run('layer', next), { succeeded: () => false })
  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    for (const between of ['request-context first', 'request-context last', 'a hook that leaves', 'a hook that stays']) {
      const app = bareApp(t)
      const context = [fastifyRequestContext, { defaultStoreValues: { own: 'hook' } }]
      if (between.endsWith('first')) app.register(...context)
      await app.register(deferPlugin).register(middlewarePlugin, { hook })
      if (between.endsWith('last')) app.register(...context)
      if (between.endsWith('leaves')) app.addHook('preHandler', (_request, _reply, done) => outside(() => ofHook.run('hook', done)))
      if (between.endsWith('stays')) app.addHook('preHandler', (_request, _reply, done) => ofHook.run('hook', done))
      const handler = async (request) => request.defer(() => t.fail('rolled back')) && `${ofLayer.getStore()} ${requestContext.get('own') ?? ofHook.getStore()}`
      app.post('/', { config: { middleware: layer } }, handler).setNotFoundHandler({ config: { middleware: layer } }, handler)
      app.post('/passed-on', { config: { middleware: (_request, _reply, next) => next() } }, (_request, reply) => reply.callNotFound())
      for (const path of ['/', '/unknown', '/passed-on']) {
        t.equal(await (await fetch(await listen(app) + path, { method: 'POST', body: 'text' })).text(), 'layer hook', `${hook}, ${between}, ${path}`)
      }
      await app.close()
    }
  }
})

test("a layer that times out has its error handled in its own request's context", async (t) => {
  const storage = new AsyncLocalStorage()
  const together = latch()
  let started = 0
  const app = await middlewareApp(t, { use: [(request, _reply, next) => next().then(request.url === '/stuck' ? never : nextTurn)] })
  app.addHook('onRequest', (request, _reply, done) => storage.run(request.url, done)).setErrorHandler(() => storage.getStore())
  app.get('/:name', { config: { defer: { timeout: 200 } } }, () => (++started === 2 && together.open()) || together.then(() => 'fine'))
  const answers = await Promise.all([app.inject('/quick'), app.inject('/stuck')])
  t.equal(answers[1].body, '/stuck')
})
