'use strict'

// Layers unwind once however a request ends: late, hijacked, timed out or without its client.

const { once } = require('node:events')
const { createReadStream } = require('node:fs')
const { join } = require('node:path')
const { Readable } = require('node:stream')
const { test } = require('tap')
const { call, latch, middlewareApp, never, nextTurn } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')
const { afterNext, observedApp, passThrough } = require('../helpers/layers')
const { askUntil } = require('../helpers/queue')

test('a layer that returns the reply and never sends it fails after timeout', async (t) => {
  const layers = [
    (_request, reply) => reply.code(403),
    async (_request, reply) => reply.header('x-unsent', 'yes')
  ]
  for (const middleware of layers) {
    const { app, seen, get } = await observedApp(t)
    app.get('/', { config: { middleware, defer: { timeout: 100 } } }, async () => 'body')
    t.match(await get(), { status: 500, body: /FST_DEFER_MIDDLEWARE_NO_REPLY/, outer: 'yes' })
    t.equal(seen.length, 1)
  }
})

test('a layer that calls next() and returns the reply does not hang', async (t) => {
  function returnsReply (_request, reply, next) {
    next()
    return reply
  }
  for (const middleware of [returnsReply, async (...args) => returnsReply(...args)]) {
    const { app, seen, get } = await observedApp(t)
    app.get('/', { config: { middleware, defer: { timeout: 200 } } }, async () => 'body')
    t.match(await get(), { status: 200, body: 'body', outer: 'yes' })
    t.equal(seen.length, 1)
  }
})

test('behind a layer, a handler that returns the reply may take longer than timeout', async (t) => {
  const app = await middlewareApp(t, { use: [passThrough()] })
  app.get('/', { config: { defer: { timeout: 1 } } }, (_request, reply) => {
    setImmediate(() => setTimeout(() => reply.send('body'), 2))
    return reply
  })
  t.equal((await call(app)).body, 'body')
})

test('a layer that throws while the handler runs fails the response', async (t) => {
  const { app, seen, get } = await observedApp(t, [(_request, _reply, next) => {
    next()
    throw new Error('meanwhile')
  }])
  app.get('/', async () => {
    await nextTurn()
    return 'secret'
  })
  t.match(await get(), { status: 500, body: /meanwhile/, outer: 'yes' })
  t.equal(seen.length, 1)
})

test('layers unwind when a hijacked reply ends, and terminate follows them', async (t) => {
  const { app, seen, get } = await observedApp(t, [{ terminate: () => seen.push('terminate') }])
  app.get('/', (_request, reply) => { reply.hijack().raw.end('raw') })
  t.match(await get(), { status: 200, body: 'raw' })
  t.strictSame(seen, [{ statusCode: 200, payload: undefined, error: undefined }, 'terminate'])
})

test('a layer can hijack the reply after next()', async (t) => {
  const hijack = afterNext((_response, reply) => { reply.hijack().raw.end('raw') })
  const { app, seen, get } = await observedApp(t, [hijack, { terminate () {} }])
  app.get('/', async () => 'body')
  t.match(await get(), { status: 200, body: 'raw' })
  t.equal(seen.length, 1)
  t.strictSame(app.logs, [])
})

for (const [transport, { start, server }] of Object.entries(transports)) {
  test(`after a hang-up over ${transport} the layers unwind, and their status counts`, async (t) => {
    const middleware = afterNext(async (_response, reply) => {
      await nextTurn()
      reply.code(409)
    })
    for (const result of ['body', undefined]) {
      const [started, left, outcome] = [latch(), latch(), latch()]
      const app = await middlewareApp(t, {}, server)
      app.get('/blocker', () => left)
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
  const timedOut = (request) => once(request.signal, 'abort')
  const delays = {
    'before next': {
      layer: (request, _reply, next) => timedOut(request).then(next),
      handler: () => t.fail('must not run')
    },
    'in the handler': {
      layer: passThrough(),
      handler: never
    },
    'in a handler that sends late': {
      layer: passThrough(),
      handler: (request, reply) => { timedOut(request).then(() => reply.send('late')) }
    },
    'after next': {
      layer: afterNext(never),
      handler: async () => 'body'
    },
    'after a second next': {
      async layer (_request, _reply, next) {
        await next()
        await next().catch(never)
      },
      handler: async () => 'body'
    }
  }
  for (const [where, { layer, handler }] of Object.entries(delays)) {
    const { app, seen, get } = await observedApp(t, [layer])
    app.get('/', { handlerTimeout: 20 }, handler)
    t.match(await get(), { status: 503, outer: 'yes' }, where)
    t.equal(seen.length, 1)
    t.equal(seen[0].error.code, 'FST_ERR_HANDLER_TIMEOUT')
  }
})

test('a stream that fails before its headers gives a 500, and the layers do not unwind again', async (t) => {
  const waitForFailure = afterNext(({ payload }) => new Promise((resolve) => payload.on('close', resolve)))
  const { app, seen, get } = await observedApp(t, [waitForFailure])
  app.get('/', async () => createReadStream(join(__dirname, 'missing')))
  t.match(await get(), { status: 500, body: /ENOENT/ })
  t.equal(seen.length, 1)
})

test('a layer that is stuck after a hijacked reply is given up, and the outer ones unwind', async (t) => {
  const { app, seen, get } = await observedApp(t, [afterNext(never)])
  app.get('/', { config: { defer: { timeout: 20 } } }, (_request, reply) => { reply.hijack().raw.end('raw') })
  t.match(await get(), { status: 200, body: 'raw' })
  t.match(await askUntil(() => seen[0]), { statusCode: 200 })
  t.match(app.logs, [{ err: { code: 'FST_DEFER_MIDDLEWARE_NO_REPLY' } }])
})

test("after a hang-up, a layer's error is judged by an error handler that sends nothing", async (t) => {
  const { app, seen } = await observedApp(t, [afterNext(() => { throw new Error('failed') })])
  const [started, left, outcome] = [latch(), latch(), latch()]
  const errorHandler = async (_error, _request, reply) => { reply.code(418) }
  app.get('/', { errorHandler }, async (request) => {
    request.defer((context) => outcome.open(context.outcome)).always()
    started.open()
    await left
    return 'body'
  })

  const client = await transports['HTTP/1.1'].start(app, '/')
  await started
  await client.hangUp()
  left.open()
  t.match(await outcome, { ok: false, statusCode: 418 })
  t.match(seen, [{ statusCode: 418, error: { message: 'failed' } }])
})

test('a layer can give another body to a response whose head has been written', async (t) => {
  const replace = afterNext((response) => { response.payload = Readable.from(['other']) })
  const app = await middlewareApp(t, { use: [replace] })
  app.get('/', (_request, reply) => {
    reply.raw.writeHead(202, { etag: '"a"' })
    reply.send(Readable.from(['first']))
  })
  t.match(await app.inject('/'), { statusCode: 202, body: 'other' })
})
