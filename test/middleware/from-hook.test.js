'use strict'

const { Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, nextTurn, turns } = require('../helpers/app')
const { fetchFrom } = require('../helpers/layers')

const { fromHook } = middlewarePlugin
const passing = () => async (_request, reply, next) => { await next().then(() => reply.header('x-layer', 'yes')) }

/** An app with Fastify's own guards under the names auth, csrf, throttle and either. */
async function guardedApp (t, hook, isSlow) {
  const app = bareApp(t)
  await app.register(deferPlugin).register(require('@fastify/cookie')).register(require('@fastify/csrf-protection'))
    .register(require('@fastify/jwt'), { secret: 'test' }).register(require('@fastify/rate-limit'), { global: false }).register(require('@fastify/auth'))
  // As in the README of @fastify/jwt, without `return`.
  app.decorate('authenticate', async (request, reply) => { await request.jwtVerify().catch((error) => { reply.send(error) }) })
  if (isSlow) app.addHook('onSend', () => turns(2)).setErrorHandler((error, _request, reply) => turns(2).then(() => reply.code(error.statusCode).send(error.message)))
  const apiKey = (request, _reply, done) => done(request.headers['x-key'] === 'open' ? undefined : new Error('no key'))
  const aliases = {
    auth: fromHook(app.authenticate),
    csrf: fromHook(app.csrfProtection),
    throttle: fromHook(app.rateLimit({ max: 1, timeWindow: 600_000, keyGenerator: (request) => request.url })),
    either: fromHook(app.auth([apiKey, (request) => request.jwtVerify()]))
  }
  await app.register(middlewarePlugin, { hook, aliases })
  return app.get('/token', async (_request, reply) => reply.generateCsrf())
}

for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
  test(`at ${hook}, Fastify's own guards refuse and let through, alone and between layers`, async (t) => {
    for (const [isSlow, between] of [[false, false], [false, true], [true, false], [true, true]]) {
      const app = await guardedApp(t, hook, isSlow)
      const handled = []
      for (const name of ['auth', 'csrf', 'throttle', 'either']) {
        app.post(`/${name}`, { config: { middleware: between ? [passing(), name, passing()] : name } }, async () => handled.push(name))
      }
      const token = await app.inject('/token')
      const headers = { authorization: `Bearer ${app.jwt.sign({})}`, 'csrf-token': token.body, cookie: token.headers['set-cookie'].split(';')[0] }
      for (const [name, refusal] of Object.entries({ auth: 401, csrf: 403, throttle: 429, either: 401 })) {
        const answers = [await call(app, { method: 'POST', url: `/${name}`, headers }), await call(app, { method: 'POST', url: `/${name}` })]
        await turns(5)
        t.strictSame([answers.map((answer) => [answer.statusCode, 'x-layer' in answer.headers]), handled.splice(0)], [[[200, between], [refusal, between]], [name]], name)
      }
    }
  })
}

test('a hook gets this and its parameters, and lets the request go on at most once', async (t) => {
  const seen = []
  const role = fromHook(async function (_request, _reply, done, ...roles) {
    seen.push([this.prefix, ...roles])
    done()
    done()
  })
  const app = await middlewareApp(t, { aliases: { role } })
  app.register(async (scope) => scope.get('/', { config: { middleware: ['role:a,b', 'role'] } }, () => turns(2).then(() => seen.push('handler'))), { prefix: '/in' })
  await call(app, '/in')
  t.strictSame(seen, [['/in', 'a', 'b'], ['/in'], 'handler'])
})

test('no way of refusing lets the handler run', async (t) => {
  const refusals = [
    [500, () => { throw undefined }], // eslint-disable-line no-throw-literal
    [500, () => Promise.reject()], // eslint-disable-line prefer-promise-reject-errors
    [500, (_request, _reply, done) => [done(new Error('no')), done()]],
    [403, async (_request, reply) => { reply.code(403).send(Readable.from(['no'])) }],
    [403, async (_request, reply) => { reply.code(403).trailer('x-slow', () => nextTurn().then(String)).send('no') }],
    [404, async (_request, reply) => { reply.callNotFound() }]
  ]
  for (const [statusCode, hook] of refusals) {
    const app = await middlewareApp(t)
    let notFound = 0
    app.setNotFoundHandler((_request, reply) => turns(++notFound).then(() => reply.code(404).send()))
    app.get('/', { config: { middleware: fromHook(hook) } }, () => t.fail('refused'))
    t.strictSame([(await call(app)).statusCode, notFound], [statusCode, Number(statusCode === 404)])
  }
})

test('a guard that calls done(error) after its promise has let the request go is logged as an error', async (t) => {
  const kept = latch()
  const app = await middlewareApp(t, { aliases: { auth: fromHook(async (_request, _reply, done) => kept.open(done)) } })
  app.get('/', { config: { middleware: 'auth' } }, async () => 'secret')
  t.equal((await fetchFrom(app)).body, 'secret')
  const done = await kept
  done(new Error('bad token'))
  t.equal(app.logs.length, 1)
  t.match(app.logs[0], { level: 50, middleware: 'auth', err: { message: 'bad token' }, msg: /already let through/ })
})

test('a guard that rejects after done() is logged, and still fails a request that has no response yet', async (t) => {
  const app = await middlewareApp(t)
  const middleware = fromHook(async (_request, _reply, done) => {
    done()
    throw new Error('bad token')
  })
  app.get('/', { config: { middleware } }, () => {})
  t.equal((await fetchFrom(app)).status, 500)
  t.match(app.logs[0], { level: 50, msg: /already let through/ })
})

test('a guard that refuses in time, after another has let the request through, is not logged', async (t) => {
  const refusal = Object.assign(new Error('no'), { statusCode: 401 })
  const use = [fromHook(async () => {}), fromHook((_request, _reply, done) => done(refusal))]
  const app = await middlewareApp(t, { use })
  t.equal((await fetchFrom(app)).status, 401)
  t.strictSame(app.logs, [])
})

test('one function is one middleware, for duplicates, priority and exclusions', async (t) => {
  const ran = []
  const [a, b, c] = ['a', 'b', 'c'].map((name) => async () => ran.push(name))
  const app = await middlewareApp(t, { aliases: { a: fromHook(a) }, priority: [fromHook(b), fromHook(a)] })
  app.get('/', { config: { middleware: ['a', fromHook(a), fromHook(b), fromHook(c)], withoutMiddleware: fromHook(c) } }, () => '')
  await call(app)
  t.strictSame(ran, ['b', 'a'])
  t.throws(() => fromHook(app.authenticate), { code: 'FST_DEFER_INVALID_ARGUMENT', message: /await the registration/ })
})

test('hooks and middleware with only terminate hold nothing', async (t) => {
  const app = await middlewareApp(t, { use: [fromHook((_request, _reply, done) => done()), { terminate () {} }, class { terminate () {} }] })
  app.get('/', (_request, reply) => {
    const { raw } = reply
    reply.send('at once')
    t.ok(raw.writableEnded)
  })
  await call(app)
})
