'use strict'

// A held response, and the app's own hooks and wrappers around it.

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { bareApp, call, middlewareApp, nextTurn } = require('../helpers/app')
const { stoppedRedis } = require('../helpers/redis')

const { fromHook } = middlewarePlugin

const passOn = (_request, _reply, next) => next()

test('a 401 whose return was forgotten logs nobody in', async (t) => {
  const guard = fromHook((_request, _reply, done) => done())
  const setups = {
    bare: () => {},
    'a guard': (app) => app.register(deferPlugin).register(middlewarePlugin, { use: [guard] }),
    inline: (app) => app.register(deferPlugin, { inline: true, terminate: nextTurn }),
    'a stored job': (app) => app.register(deferPlugin).register(queuePlugin, { jobs: { work () {} }, fake: true })
  }
  const sessionOptions = { secret: 's'.repeat(32), saveUninitialized: false, cookie: { secure: false } }
  for (const [name, setUp] of Object.entries(setups)) {
    const app = bareApp(t)
    setUp(app)
    app.register(require('@fastify/cookie'))
    app.register(require('@fastify/session'), sessionOptions)
    app.get('/', async (request, reply) => {
      request.dispatch?.('work', {}, { always: true })
      reply.code(401).send('wrong password')
      request.session.set('user', 1)
      reply.setCookie('user', '1')
    })
    const { statusCode, headers } = await app.inject('/')
    t.equal(statusCode, 401, name)
    t.equal(headers['set-cookie'], undefined, name)
  }
})

const wrappers = {
  unbound (reply, edit) {
    const { send } = reply
    reply.send = function (body) { return send.call(this, edit(body)) }
  },
  bound (reply, edit) {
    const send = reply.send.bind(reply)
    reply.send = (body) => send(edit(body))
  }
}

const wrap = (wrapper, reply) => wrapper(reply, (body) => typeof body === 'string' ? `[${body}]` : body)

test('reply.send may be wrapped by a hook or a layer, bound or not', async (t) => {
  const layerEndings = [
    { afterNext: () => {}, statusCode: 200, body: '[first]' },
    { afterNext: (reply) => reply.code(202).send('other'), statusCode: 202, body: '[other]' },
    { afterNext: () => { throw new Error('no') }, statusCode: 409, body: '[page]' }
  ]
  for (const wrapper of Object.values(wrappers)) {
    for (const by of ['an earlier hook', 'a later hook', 'the layer', 'an inner layer']) {
      for (const { afterNext, statusCode, body } of layerEndings) {
        const hook = (name) => async (_request, reply) => {
          if (by === name) wrap(wrapper, reply)
        }
        const layer = (name, after) => (_request, reply, next) => {
          if (by === name) wrap(wrapper, reply)
          return next().then(nextTurn).then(() => after(reply))
        }

        const app = bareApp(t)
        app.addHook('onRequest', hook('an earlier hook'))
        app.register(deferPlugin)
        app.register(middlewarePlugin, { use: [layer('the layer', afterNext), layer('an inner layer', () => {})] })
        app.setErrorHandler((_error, _request, reply) => nextTurn().then(() => reply.code(409).send('page')))
        app.get('/', { preHandler: hook('a later hook') }, (_request, reply) => {
          reply.send('first')
          nextTurn().then(() => reply.send('late'))
        })
        const response = await call(app)
        t.equal(response.statusCode, statusCode, `${wrapper.name}, by ${by}`)
        t.strictSame(response.body, body, `${wrapper.name}, by ${by}`)
      }
    }
  }
})

test('a replacement that never comes is a logged 500 after timeout', async (t) => {
  const unwound = []
  async function outer (_request, _reply, next) {
    const { error } = await next()
    unwound.push(error.code)
  }
  async function inner (_request, _reply, next) {
    await next()
    throw new Error('no')
  }
  const app = await middlewareApp(t, { use: [outer, inner] })
  app.get('/', { config: { defer: { timeout: 20 } }, errorHandler () {} }, async () => 'secret')
  const { statusCode, body } = await call(app)
  t.equal(statusCode, 500)
  t.equal(body, '')
  t.strictSame(unwound, ['FST_DEFER_NO_OUTCOME'])
  t.match(app.logs, [{ msg: 'a held response was never replaced', err: { message: /within 20 ms/ } }])
})

test('the 503 for a job that was not stored loses the headers of the response that it replaces', async (t) => {
  const redis = await stoppedRedis(t)
  const app = await middlewareApp(t, { use: [passOn] })
  app.register(queuePlugin, { jobs: { work () {} }, connection: redis.url })
  await app.register(require('@fastify/compress'))
  app.get('/', async (request, reply) => {
    request.dispatch('work')
    reply.headers({ etag: '"1"', 'cache-control': 'max-age=600', 'x-kept': 'yes' })
    return 'long '.repeat(1000)
  })
  const { statusCode, headers, json } = await app.inject({ url: '/', headers: { 'accept-encoding': 'gzip' } })
  t.equal(statusCode, 503)
  t.equal(json().code, 'FST_DEFER_QUEUE_UNAVAILABLE')
  t.equal(headers['x-kept'], 'yes')
  t.strictSame(['etag', 'cache-control', 'content-encoding'].filter((name) => name in headers), [])
})
