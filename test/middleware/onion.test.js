'use strict'

// What layers see and change around a handler that answers.

const { AsyncLocalStorage } = require('node:async_hooks')
const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const compress = require('@fastify/compress')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, counts, middlewareApp, nextTurn } = require('../helpers/app')
const { afterNext, fetchFrom, observedApp, slowHook } = require('../helpers/layers')

test('layers run inwards and outwards around the handler, before the response is sent', async (t) => {
  const events = []
  const layer = (name) => async (_request, reply, next) => {
    events.push(`${name} in`)
    const response = await next()
    await nextTurn()
    events.push(`${name} out, sent: ${reply.sent}`)
    response.payload = `${name}(${response.payload})`
    reply.code(reply.statusCode + 1)
  }
  const app = await middlewareApp(t, { use: [layer('a'), layer('b')] })
  app.get('/', async () => {
    events.push('handler')
    return { n: 1 }
  })

  t.match(await call(app), { statusCode: 202, body: 'a(b({"n":1}))', headers: { 'content-length': '13' } })
  t.strictSame(events, ['a in', 'b in', 'handler', 'b out, sent: false', 'a out, sent: false'])
})

test('next() resolves however the handler answers', async (t) => {
  const { app, seen, get } = await observedApp(t)
  const boom = new Error('boom')
  const errorHandler = (error, _request, reply) => { reply.serializer(String).code(500).send(error.message) }
  const addRoute = (path, handler) => app.get(path, { errorHandler }, handler)

  addRoute('/value', async () => 'body')
  addRoute('/send', (_request, reply) => { reply.send('body') })
  addRoute('/returned-send', async (_request, reply) => reply.send('body'))
  addRoute('/unreturned-send', async (_request, reply) => { reply.send('body') })
  addRoute('/returned-stream', async (_request, reply) => reply.send(Readable.from(['bo', 'dy'])))
  addRoute('/nothing', async (_request, reply) => { reply.code(204) })
  addRoute('/thrown', async () => { throw boom })
  addRoute('/forwarded', (_request, reply) => reply.callNotFound())
  addRoute('/serializer', (_request, reply) => {
    reply.type('text/x').serializer(() => { throw boom })
    return 'body'
  })
  app.get('/schema', { schema: { querystring: { type: 'object', required: ['id'] } } }, () => t.fail('invalid'))

  const answers = {
    '/value': { status: 200, body: 'body' },
    '/send': { status: 200, body: 'body' },
    '/returned-send': { status: 200, body: 'body' },
    '/unreturned-send': { status: 200, body: 'body' },
    '/returned-stream': { status: 200, body: 'body' },
    '/nothing': { status: 204, body: '' },
    '/thrown': { status: 500, body: /boom/, error: boom },
    '/forwarded': { status: 404, body: /not found/ },
    '/serializer': { status: 500, body: /boom/, error: boom },
    '/schema': { status: 400, body: /id/, error: { code: 'FST_ERR_VALIDATION' } },
    '/missing': { status: 404, body: /not found/ }
  }
  for (const [path, { status, body, error }] of Object.entries(answers)) {
    t.match(await get(path), { status, body, outer: 'yes' }, path)
    t.equal(seen.length, 1)
    t.match(seen.pop(), { statusCode: status, error })
  }
})

test('callNotFound does not enter the layers a second time', async (t) => {
  let entered = 0
  function counting (_request, _reply, next) {
    entered++
    return next()
  }
  const app = await middlewareApp(t, { hook: 'preHandler', use: [counting] })
  app.get('/', (_request, reply) => reply.callNotFound())
  t.equal((await call(app)).statusCode, 404)
  t.equal(entered, 1)
})

/** What a layer may do after `next()`, and what the client then gets. Without a `status`, the old one stays. */
const acts = {
  throws: {
    act () { throw new Error('after') },
    status: 500,
    body: /"after"/
  },
  'sends another response': {
    act: ({ reply }) => reply.code(403).send({ other: true }),
    status: 403,
    body: /^{"other":true}$/
  },
  'sends another response without returning it': {
    act ({ reply }) { reply.code(403).send({ other: true }) },
    status: 403,
    body: /^{"other":true}$/
  },
  'sends and then throws': {
    async act ({ reply }) {
      reply.code(403).send({ other: true })
      throw new Error('logged')
    },
    status: 403,
    body: /^{"other":true}$/
  },
  redirects: {
    act: ({ reply }) => reply.redirect('/elsewhere', 302),
    status: 302,
    body: /^$/
  },
  'returns the reply': {
    act: ({ reply }) => reply.header('x-inner', 'yes'),
    body: /secret/
  },
  'calls next again': {
    act: ({ next }) => next(),
    status: 500,
    body: /FST_DEFER_MIDDLEWARE_NEXT_TWICE/
  },
  'calls next again without awaiting it': {
    act ({ next }) { next() },
    status: 500,
    body: /FST_DEFER_MIDDLEWARE_NEXT_TWICE/
  },
  'empties the payload': {
    act ({ response }) { response.payload = undefined },
    body: /^$/
  },
  'makes the payload a stream': {
    act ({ response }) { response.payload = Readable.from(['streamed']) },
    body: /^streamed$/
  },
  'makes the payload a Response': {
    act ({ response }) { response.payload = new Response(null) },
    status: 200,
    body: /^$/
  },
  'leaves an object as the payload': {
    act ({ response }) { response.payload = { secret: 1 } },
    status: 500,
    body: /^(?!.*secret).*FST_DEFER_INVALID_MIDDLEWARE/
  }
}

test('whatever a layer does after next(), the outer ones unwind once with the result', async (t) => {
  for (const [name, { act, status, body }] of Object.entries(acts)) {
    const layer = async (_request, reply, next) => act({ reply, response: await next(), next })
    for (const [path, oldStatus] of [['/', 200], ['/slow', 200], ['/secret-missing', 404]]) {
      const { app, seen, get } = await observedApp(t, [layer])
      let handlerCalls = 0
      async function handler () {
        handlerCalls++
        return 'secret'
      }
      app.get('/', handler)
      app.get('/slow', { preSerialization: slowHook }, handler)

      t.match(await get(path), { status: status ?? oldStatus, body, outer: 'yes' }, `one that ${name}, on ${path}`)
      t.equal(handlerCalls, oldStatus === 200 ? 1 : 0)
      t.equal(seen.length, 1)
      t.equal(seen[0].error !== undefined, status === 500, 'the outer layer is told of an error, if there is one')
      await app.close()
    }
  }
})

test("a layer can empty the payload on Fastify's automatic HEAD route", async (t) => {
  const { app, get } = await observedApp(t, [afterNext((response) => { response.payload = null })])
  app.get('/', async () => 'body')
  t.match(await get('/', { method: 'HEAD' }), { status: 200 })
})

test('a throw after next() fails the request for its deferred work, and closes the stream', async (t) => {
  const error = new Error('after')
  const { app, get } = await observedApp(t, [afterNext(() => { throw error })])
  const stream = new PassThrough()
  app.get('/', async (request) => {
    request.defer(() => t.fail('the request failed'))
    request.defer(({ outcome }) => t.match(outcome, { statusCode: 500, error })).always()
    return stream
  })
  await get()
  t.ok(stream.destroyed)
  t.strictSame(counts(app), { completed: 1, skipped: 1 })
})

test('the error handler renders every error that layers throw after next(), however many there are', async (t) => {
  const fail = () => { throw new Error('after') }
  const { app, seen, get } = await observedApp(t, [afterNext(fail), afterNext(fail)])
  app.get('/', async () => { throw new Error('first') })
  t.match(await get(), { status: 500, body: /after/ })
  t.equal(seen.length, 1)
  t.match(seen[0], { payload: /after/, error: { message: 'after' } })
  t.strictSame(app.logs.map(({ msg }) => msg), ['first', 'after', 'after'])
})

test('a next() that is not awaited lets the request through, and a change that is chained to it counts', async (t) => {
  function chaining (_request, _reply, next) {
    next().then((response) => { response.payload += '!' })
  }
  const { app, get } = await observedApp(t, [chaining])
  app.get('/', async () => {
    await nextTurn()
    return 'body'
  })
  t.strictSame(await get(), { status: 200, body: 'body!', outer: 'yes' })
})

test('layers see the payload before @fastify/compress, in either order of registration', async (t) => {
  const shout = afterNext((response) => { response.payload = response.payload.toUpperCase() })
  for (const isCompressFirst of [true, false]) {
    const app = bareApp(t)
    if (isCompressFirst) await app.register(compress)
    await app.register(deferPlugin).register(middlewarePlugin, { use: [shout] })
    if (!isCompressFirst) await app.register(compress)
    app.get('/', async () => 'text'.repeat(50_000))

    const { headers, body } = await fetchFrom(app, '/', { headers: { 'accept-encoding': 'gzip' } })
    t.equal(headers.get('content-encoding'), 'gzip')
    // If t.equal failed, it would print both texts in full.
    t.ok(body === 'TEXT'.repeat(50_000))
  }
})

test('AsyncLocalStorage.run(value, next) reaches the handler and what it defers, from every hook', async (t) => {
  const storage = new AsyncLocalStorage()
  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    const app = await middlewareApp(t, { hook, use: [(_request, _reply, next) => storage.run(hook, next)] })
    app.post('/', async (request) => {
      request.defer(() => t.equal(storage.getStore(), hook))
      return storage.getStore()
    })
    const { body } = await fetchFrom(app, '/', { method: 'POST', body: 'text' })
    t.equal(body, hook)
    await app.drainDeferred()
  }
})
