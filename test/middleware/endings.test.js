'use strict'

// Layers unwind once when a request ends otherwise: late, hijacked, timed out or without its client.

const { once } = require('node:events')
const { createReadStream } = require('node:fs')
const { join } = require('node:path')
const { Readable } = require('node:stream')
const { test } = require('tap')
const { call, latch, middlewareApp, never, nextTurn } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')
const { observedApp } = require('../helpers/layers')
const { askUntil } = require('../helpers/queue')

test('a layer that returns the reply in place of sending it or of next() does not hang', async (t) => {
  const layers = [
    [(_request, reply) => reply.code(403), 500],
    [async (_request, reply) => reply.header('x-unsent', 'yes'), 500],
    [(_request, reply, next) => next() && reply, 200],
    [async (_request, reply, next) => next() && reply, 200]
  ]
  for (const [middleware, status] of layers) {
    const { app, seen, get } = await observedApp(t)
    app.get('/', { config: { middleware, defer: { timeout: 200 } } }, async () => 'body')
    t.match(await get(), { status, body: status === 200 ? 'body' : /FST_DEFER_MIDDLEWARE_NO_REPLY/, outer: 'yes' })
    t.equal(seen.length, 1)
  }
})

test('a handler that returns the reply may take longer than timeout', async (t) => {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next()] })
  app.get('/', { config: { defer: { timeout: 1 } } }, (_request, reply) => {
    nextTurn().then(() => setTimeout(() => reply.send('body'), 2))
    return reply
  })
  t.equal((await call(app)).body, 'body')
})

test('a layer that throws while the handler runs fails the response', async (t) => {
  const { app, seen, get } = await observedApp(t, [(_request, _reply, next) => {
    next()
    throw new Error('meanwhile')
  }])
  app.get('/', async () => nextTurn().then(() => 'secret'))
  t.match(await get(), { status: 500, body: /meanwhile/, outer: 'yes' })
  t.equal(seen.length, 1)
})

test('a hijacked reply unwinds when it ends, before terminate', async (t) => {
  const { app, seen, get } = await observedApp(t, [{ terminate: () => seen.push('terminate') }])
  app.get('/', (_request, reply) => { reply.hijack().raw.end('raw') })
  t.match(await get(), { status: 200, body: 'raw' })
  t.strictSame(seen, [{ statusCode: 200, payload: undefined, error: undefined }, 'terminate'])
})

test('a layer can hijack the reply on the way out', async (t) => {
  const { app, seen, get } = await observedApp(t, [(_request, reply, next) => next().then(() => { reply.hijack().raw.end('raw') }), { terminate () {} }])
  app.get('/', async () => 'body')
  t.match(await get(), { status: 200, body: 'raw' })
  t.strictSame([seen.length, app.logs], [1, []])
})

for (const [transport, { start, server }] of Object.entries(transports)) {
  test(`after a hang-up over ${transport} the layers unwind, and their status counts`, async (t) => {
    for (const result of ['body', undefined]) {
      const [started, left, outcome] = [latch(), latch(), latch()]
      const app = await middlewareApp(t, {}, server)
      app.get('/blocker', () => left)
      const middleware = (_request, reply, next) => next().then(nextTurn).then(() => { reply.code(409) })
      app.get('/', { config: { middleware } }, async (request) => {
        request.defer((context) => outcome.open(context.outcome)).always()
        started.open()
        await left
        return result
      })
      const client = await start(app, '/')
      await started
      await client.hangUp()
      left.open()
      t.match(await outcome, { ok: false, statusCode: 409, aborted: true })
    }
  })
}

test('handlerTimeout answers and unwinds once, wherever the time goes', needs.handlerTimeout, async (t) => {
  const late = (request) => once(request.signal, 'abort')
  const slow = {
    'before next': [async (request, _reply, next) => late(request).then(next), () => t.fail('must not run')],
    'in the handler': [(_request, _reply, next) => next(), never],
    'in a handler that sends late': [(_request, _reply, next) => next(), (request, reply) => { late(request).then(() => reply.send('late')) }],
    'after next': [(_request, _reply, next) => next().then(never), async () => 'body'],
    'after a second next': [(_request, _reply, next) => next().then(() => next().catch(never)), async () => 'body']
  }
  for (const [where, [layer, handler]] of Object.entries(slow)) {
    const { app, seen, get } = await observedApp(t, [layer])
    app.get('/', { handlerTimeout: 20 }, handler)
    t.match(await get(), { status: 503, outer: 'yes' }, where)
    t.match(seen, { length: 1, 0: { error: { code: 'FST_ERR_HANDLER_TIMEOUT' } } })
  }
})

test('a stream that fails before its headers gives a 500, and no second unwinding', async (t) => {
  const { app, seen, get } = await observedApp(t, [async (_request, _reply, next) => {
    const { payload } = await next()
    await new Promise((resolve) => payload.on('close', resolve))
  }])
  app.get('/', async () => createReadStream(join(__dirname, 'missing')))
  t.match(await get(), { status: 500, body: /ENOENT/ })
  t.equal(seen.length, 1)
})

test('a layer that is stuck after a hijacked reply is given up, and the outer ones unwind', async (t) => {
  const { app, seen, get } = await observedApp(t, [(_request, _reply, next) => next().then(never)])
  app.get('/', { config: { defer: { timeout: 20 } } }, (_request, reply) => { reply.hijack().raw.end('raw') })
  t.match(await get(), { status: 200, body: 'raw' })
  t.match([await askUntil(() => seen[0]), app.logs], [{ statusCode: 200 }, [{ err: { code: 'FST_DEFER_MIDDLEWARE_NO_REPLY' } }]])
})

test("after a hang-up, a layer's error is judged by an error handler that sends nothing", async (t) => {
  const { app, seen } = await observedApp(t, [(_request, _reply, next) => next().then(() => Promise.reject(new Error('failed')))])
  const [started, left, outcome] = [latch(), latch(), latch()]
  app.get('/', { errorHandler: async (_error, _request, reply) => { reply.code(418) } }, async (request) => {
    started.open(request.defer((context) => outcome.open(context.outcome)).always())
    return left.then(() => 'body')
  })
  const client = await transports['HTTP/1.1'].start(app, '/')
  left.open(await started.then(client.hangUp))
  t.match([await outcome, seen], [{ ok: false, statusCode: 418 }, [{ statusCode: 418, error: { message: 'failed' } }]])
})

test('a layer can give another body to a response whose head has been written', async (t) => {
  const app = await middlewareApp(t, { use: [async (_request, _reply, next) => { (await next()).payload = Readable.from(['other']) }] })
  app.get('/', (_request, reply) => {
    reply.raw.writeHead(202, { etag: '"a"' })
    reply.send(Readable.from(['first']))
  })
  t.match(await app.inject('/'), { statusCode: 202, body: 'other' })
})
