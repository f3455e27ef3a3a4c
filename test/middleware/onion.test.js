'use strict'

// What layers see and change around a handler that answers.

const { AsyncLocalStorage } = require('node:async_hooks')
const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const compress = require('@fastify/compress')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, counts, middlewareApp, nextTurn } = require('../helpers/app')
const { listen } = require('../helpers/client')
const { observedApp } = require('../helpers/layers')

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
  app.get('/', async () => events.push('handler') && { n: 1 })
  t.match(await call(app), { statusCode: 202, body: 'a(b({"n":1}))', headers: { 'content-length': '13' } })
  t.strictSame(events, ['a in', 'b in', 'handler', 'b out, sent: false', 'a out, sent: false'])
})

test('next() resolves however the handler answers', async (t) => {
  const { app, seen, get } = await observedApp(t)
  const error = new Error('boom')
  const answers = {
    value: [async () => 'body', 200, 'body'],
    send: [(_request, reply) => { reply.send('body') }, 200, 'body'],
    'returned-send': [async (_request, reply) => reply.send('body'), 200, 'body'],
    'unreturned-send': [async (_request, reply) => { reply.send('body') }, 200, 'body'],
    'returned-stream': [async (_request, reply) => reply.send(Readable.from(['bo', 'dy'])), 200, 'body'],
    nothing: [async (_request, reply) => { reply.code(204) }, 204, ''],
    thrown: [async () => { throw error }, 500, /boom/, error],
    forwarded: [(_request, reply) => reply.callNotFound(), 404, /not found/],
    serializer: [(_request, reply) => reply.type('text/x').serializer(() => { throw error }) && 'body', 500, /^/, error]
  }
  for (const [path, [handler]] of Object.entries(answers)) {
    app.get(`/${path}`, { errorHandler: (error, _request, reply) => { reply.serializer(String).code(500).send(error.message) } }, handler)
  }
  app.get('/schema', { schema: { querystring: { type: 'object', required: ['id'] } } }, () => t.fail('invalid'))

  for (const [path, [, status, body, error]] of Object.entries({ ...answers, schema: [null, 400, /id/, { code: 'FST_ERR_VALIDATION' }], missing: [null, 404, /not found/] })) {
    t.match(await get(`/${path}`), { status, body, outer: 'yes' }, path)
    t.match(seen.splice(0), { length: 1, 0: { statusCode: status, error } })
  }
})

test('callNotFound does not enter the layers a second time', async (t) => {
  let entered = 0
  const app = await middlewareApp(t, { hook: 'preHandler', use: [(_request, _reply, next) => ++entered && next()] })
  app.get('/', (_request, reply) => reply.callNotFound())
  t.strictSame([(await call(app)).statusCode, entered], [404, 1])
})

const afterParts = {
  throws: [() => { throw new Error('after') }, 500, /"after"/],
  'sends another response': [(reply) => reply.code(403).send({ other: true }), 403, /^{"other":true}$/],
  'sends another response without returning it': [(reply) => { reply.code(403).send({ other: true }) }, 403, /^{"other":true}$/],
  'sends and then throws': [(reply) => reply.code(403).send({ other: true }) && Promise.reject(new Error('logged')), 403, /^{"other":true}$/],
  redirects: [(reply) => reply.redirect('/elsewhere', 302), 302, /^$/],
  'returns the reply': [(reply) => reply.header('x-inner', 'yes'), undefined, /secret/],
  'calls next again': [(_reply, _response, next) => next(), 500, /FST_DEFER_MIDDLEWARE_NEXT_TWICE/],
  'calls next again without awaiting it': [(_reply, _response, next) => { next() }, 500, /FST_DEFER_MIDDLEWARE_NEXT_TWICE/],
  'empties the payload': [(_reply, response) => { response.payload = undefined }, undefined, /^$/],
  'makes the payload a stream': [(_reply, response) => { response.payload = Readable.from(['streamed']) }, undefined, /^streamed$/],
  'makes the payload a Response': [(_reply, response) => { response.payload = new Response(null) }, 200, /^$/],
  'leaves an object as the payload': [(_reply, response) => { response.payload = { secret: 1 } }, 500, /^(?!.*secret).*FST_DEFER_INVALID_MIDDLEWARE/]
}

test('whatever a layer does after next(), the outer ones unwind once with the result', async (t) => {
  for (const [name, [afterPart, status, body]] of Object.entries(afterParts)) {
    for (const [path, original] of [['/', 200], ['/slow', 200], ['/secret-missing', 404]]) {
      const { app, seen, get } = await observedApp(t, [async (_request, reply, next) => afterPart(reply, await next(), next)])
      let handled = 0
      app.get('/', async () => ++handled && 'secret')
      app.get('/slow', { preSerialization: (_request, _reply, payload) => nextTurn().then(() => payload) }, async () => ++handled && 'secret')
      t.match(await get(path), { status: status ?? original, body, outer: 'yes' }, `one that ${name}, on ${path}`)
      t.strictSame([seen.length, handled, seen[0].error !== undefined], [1, Number(original === 200), status === 500])
      await app.close()
    }
  }
})

test('an emptied payload works on the automatic HEAD route', async (t) => {
  const { app, get } = await observedApp(t, [async (_request, _reply, next) => { (await next()).payload = null }])
  app.get('/', async () => 'body')
  t.match(await get('/', { method: 'HEAD' }), { status: 200 })
})

test('a throw on the way out fails the request for its deferred work, and releases the stream', async (t) => {
  const error = new Error('after')
  const { app, get } = await observedApp(t, [(_request, _reply, next) => next().then(() => { throw error })])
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

test('the error handler renders every error on the way out, however many there are', async (t) => {
  const thrower = (_request, _reply, next) => next().then(() => { throw new Error('after') })
  const { app, seen, get } = await observedApp(t, [thrower, (...args) => thrower(...args)])
  app.get('/', async () => { throw new Error('first') })
  t.match(await get(), { status: 500, body: /after/ })
  t.match(seen, { length: 1, 0: { payload: /after/, error: { message: 'after' } } })
  t.strictSame(app.logs.map(({ msg }) => msg), ['first', 'after', 'after'])
})

test('a next() that is not awaited lets the request through, and a chained edit counts', async (t) => {
  const { app, get } = await observedApp(t, [(_request, _reply, next) => { next().then((response) => { response.payload += '!' }) }])
  app.get('/', async () => nextTurn().then(() => 'body'))
  t.strictSame(await get(), { status: 200, body: 'body!', outer: 'yes' })
})

test('layers see the payload before @fastify/compress, in either order of registration', async (t) => {
  const use = [async (_request, _reply, next) => {
    const response = await next()
    response.payload = response.payload.toUpperCase()
  }]
  for (const compressFirst of [true, false]) {
    const app = bareApp(t)
    if (compressFirst) await app.register(compress)
    await app.register(deferPlugin).register(middlewarePlugin, { use })
    if (!compressFirst) await app.register(compress)
    app.get('/', async () => 'text'.repeat(50_000))
    const response = await fetch(await listen(app), { headers: { 'accept-encoding': 'gzip' } })
    t.equal(response.headers.get('content-encoding'), 'gzip')
    t.ok(await response.text() === 'TEXT'.repeat(50_000))
  }
})

test('AsyncLocalStorage.run(value, next) reaches the handler and what it defers, from every hook', async (t) => {
  const storage = new AsyncLocalStorage()
  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    const app = await middlewareApp(t, { hook, use: [(_request, _reply, next) => storage.run(hook, next)] })
    app.post('/', async (request) => request.defer(() => t.equal(storage.getStore(), hook)) && storage.getStore())
    const response = await fetch(await listen(app), { method: 'POST', body: 'text' })
    t.equal(await response.text(), hook)
    await app.drainDeferred()
  }
})
