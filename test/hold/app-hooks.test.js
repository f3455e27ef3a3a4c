'use strict'

// A held response, and the app's own hooks and wrappers around it.

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { bareApp, call, middlewareApp, nextTurn } = require('../helpers/app')
const { stoppedRedis } = require('../helpers/redis')

const { fromHook } = middlewarePlugin

test('a 401 whose return was forgotten logs nobody in', async (t) => {
  const setups = {
    bare: (app) => app,
    'a guard': (app) => app.register(deferPlugin).register(middlewarePlugin, { use: [fromHook((_request, _reply, done) => done())] }),
    inline: (app) => app.register(deferPlugin, { inline: true, terminate: nextTurn }),
    'a stored job': (app) => app.register(deferPlugin).register(queuePlugin, { jobs: { work () {} }, fake: true })
  }
  for (const [name, setup] of Object.entries(setups)) {
    const app = setup(bareApp(t)).register(require('@fastify/cookie')).register(require('@fastify/session'), { secret: 's'.repeat(32), saveUninitialized: false, cookie: { secure: false } })
    app.get('/', async (request, reply) => {
      request.dispatch?.('work', {}, { always: true })
      reply.code(401).send('wrong password')
      request.session.set('user', 1)
      reply.setCookie('user', '1')
    })
    const { statusCode, headers } = await app.inject('/')
    t.strictSame([statusCode, headers['set-cookie']], [401, undefined], name)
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
  const waysOut = [[() => {}, 200, '[first]'], [(reply) => reply.code(202).send('other'), 202, '[other]'], [() => { throw new Error('no') }, 409, '[page]']]
  for (const wrapper of Object.values(wrappers)) {
    for (const by of ['an earlier hook', 'a later hook', 'the layer', 'an inner layer']) {
      for (const [wayOut, statusCode, body] of waysOut) {
        const app = bareApp(t)
        const hook = (name) => async (_request, reply) => { if (by === name) wrap(wrapper, reply) }
        const layer = (name, after) => (_request, reply, next) => (by === name && wrap(wrapper, reply)) || next().then(nextTurn).then(() => after(reply))
        app.addHook('onRequest', hook('an earlier hook')).register(deferPlugin).register(middlewarePlugin, { use: [layer('the layer', wayOut), layer('an inner layer', () => {})] })
        app.setErrorHandler((_error, _request, reply) => nextTurn().then(() => reply.code(409).send('page')))
        app.get('/', { preHandler: hook('a later hook') }, (_request, reply) => {
          reply.send('first')
          nextTurn().then(() => reply.send('late'))
        })
        const response = await call(app)
        t.strictSame([response.statusCode, response.body], [statusCode, body], `${wrapper.name}, by ${by}`)
      }
    }
  }
})

test('a replacement that never comes is a logged 500 after timeout', async (t) => {
  const unwound = []
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next().then(({ error }) => unwound.push(error.code)), (_request, _reply, next) => next().then(() => { throw new Error('no') })] })
  app.get('/', { config: { defer: { timeout: 20 } }, errorHandler () {} }, async () => 'secret')
  const { statusCode, body } = await call(app)
  t.strictSame([statusCode, body, unwound], [500, '', ['FST_DEFER_NO_OUTCOME']])
  t.match(app.logs, [{ msg: 'a held response was never replaced', err: { message: /within 20 ms/ } }])
})

test('our 503 loses the headers of the response that it replaces', async (t) => {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next()] })
  await app.register(queuePlugin, { jobs: { work () {} }, connection: (await stoppedRedis(t)).url }).register(require('@fastify/compress'))
  app.get('/', async (request, reply) => request.dispatch('work') && reply.headers({ etag: '"1"', 'cache-control': 'max-age=600', 'x-kept': 'yes' }) && 'long '.repeat(1000))
  const { statusCode, headers, json } = await app.inject({ url: '/', headers: { 'accept-encoding': 'gzip' } })
  t.strictSame([statusCode, json().code, headers['x-kept']], [503, 'FST_DEFER_QUEUE_UNAVAILABLE', 'yes'])
  t.strictSame(['etag', 'cache-control', 'content-encoding'].filter((name) => name in headers), [])
})
