'use strict'

const { Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, nextTurn, turns } = require('../helpers/app')
const { afterNext, fetchFrom, httpError } = require('../helpers/layers')

const { fromHook } = middlewarePlugin

/** The guards of Fastify's own plugins, each with the status of its refusal. */
const refusalStatuses = { auth: 401, csrf: 403, throttle: 429, either: 401 }

const markingLayer = () => afterNext((_response, reply) => { reply.header('x-layer', 'yes') })

function checkApiKey (request, _reply, done) {
  done(request.headers['x-key'] === 'open' ? undefined : new Error('no key'))
}

/** An app that has those guards as aliases, and gives out a CSRF token at /token. */
async function guardedApp (t, hook, isSlow) {
  const app = bareApp(t)
  await app.register(deferPlugin)
  await app.register(require('@fastify/cookie'))
  await app.register(require('@fastify/csrf-protection'))
  await app.register(require('@fastify/jwt'), { secret: 'test' })
  await app.register(require('@fastify/rate-limit'), { global: false })
  await app.register(require('@fastify/auth'))

  // It does not return the reply, just as in the README of @fastify/jwt.
  app.decorate('authenticate', async (request, reply) => {
    await request.jwtVerify().catch((error) => { reply.send(error) })
  })

  if (isSlow) {
    app.addHook('onSend', () => turns(2))
    app.setErrorHandler(async (error, _request, reply) => {
      await turns(2)
      return reply.code(error.statusCode).send(error.message)
    })
  }

  const aliases = {
    auth: fromHook(app.authenticate),
    csrf: fromHook(app.csrfProtection),
    throttle: fromHook(app.rateLimit({ max: 1, timeWindow: 600_000, keyGenerator: (request) => request.url })),
    either: fromHook(app.auth([checkApiKey, (request) => request.jwtVerify()]))
  }
  await app.register(middlewarePlugin, { hook, aliases })
  return app.get('/token', async (_request, reply) => reply.generateCsrf())
}

/** The headers with which a request passes all those guards. */
async function credentialsFor (app) {
  const token = await app.inject('/token')
  return {
    authorization: `Bearer ${app.jwt.sign({})}`,
    'csrf-token': token.body,
    cookie: token.headers['set-cookie'].split(';')[0]
  }
}

const setups = [
  { isSlow: false, hasLayers: false },
  { isSlow: false, hasLayers: true },
  { isSlow: true, hasLayers: false },
  { isSlow: true, hasLayers: true }
]

for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
  test(`at ${hook}, Fastify's own guards refuse and let through, alone and between layers`, async (t) => {
    for (const { isSlow, hasLayers } of setups) {
      const app = await guardedApp(t, hook, isSlow)
      const handled = []
      for (const name of Object.keys(refusalStatuses)) {
        const middleware = hasLayers ? [markingLayer(), name, markingLayer()] : name
        app.post(`/${name}`, { config: { middleware } }, async () => handled.push(name))
      }

      const headers = await credentialsFor(app)
      for (const [name, refusalStatus] of Object.entries(refusalStatuses)) {
        const allowed = await call(app, { method: 'POST', url: `/${name}`, headers })
        t.equal(allowed.statusCode, 200, `${name} lets a request through`)
        t.equal('x-layer' in allowed.headers, hasLayers)

        const refused = await call(app, { method: 'POST', url: `/${name}` })
        t.equal(refused.statusCode, refusalStatus, `${name} refuses another`)
        t.equal('x-layer' in refused.headers, hasLayers)

        await turns(5)
        t.strictSame(handled.splice(0), [name], 'the handler ran for only one of them')
      }
    }
  })
}

test('a guard gets this and its parameters, and lets the request go on at most once', async (t) => {
  const seen = []
  const role = fromHook(async function (_request, _reply, done, ...roles) {
    seen.push([this.prefix, ...roles])
    done()
    done()
  })
  const app = await middlewareApp(t, { aliases: { role } })
  app.register(async (scope) => {
    scope.get('/', { config: { middleware: ['role:a,b', 'role'] } }, async () => {
      await turns(2)
      seen.push('handler')
      return ''
    })
  }, { prefix: '/in' })

  await call(app, '/in')
  t.strictSame(seen, [['/in', 'a', 'b'], ['/in'], 'handler'])
})

test('the handler does not run, however a guard refuses', async (t) => {
  const slowTrailer = () => nextTurn().then(String)
  const refusals = [
    [500, () => { throw undefined }], // eslint-disable-line no-throw-literal
    [500, () => Promise.reject()], // eslint-disable-line prefer-promise-reject-errors
    [500, (_request, _reply, done) => {
      done(new Error('no'))
      done()
    }],
    [403, async (_request, reply) => { reply.code(403).send(Readable.from(['no'])) }],
    [403, async (_request, reply) => { reply.code(403).trailer('x-slow', slowTrailer).send('no') }],
    [404, async (_request, reply) => { reply.callNotFound() }]
  ]
  for (const [statusCode, hook] of refusals) {
    const app = await middlewareApp(t)
    let notFoundCalls = 0
    app.setNotFoundHandler(async (_request, reply) => {
      notFoundCalls++
      await nextTurn()
      return reply.code(404).send()
    })
    app.get('/', { config: { middleware: fromHook(hook) } }, () => t.fail('refused'))

    t.equal((await call(app)).statusCode, statusCode)
    t.equal(notFoundCalls, statusCode === 404 ? 1 : 0)
  }
})

test('a guard that calls done(error) after its promise has let the request go is logged as an error', async (t) => {
  const kept = latch()
  const auth = fromHook(async (_request, _reply, done) => kept.open(done))
  const app = await middlewareApp(t, { aliases: { auth } })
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
  const refusal = httpError(401, 'no')
  const use = [fromHook(async () => {}), fromHook((_request, _reply, done) => done(refusal))]
  const app = await middlewareApp(t, { use })
  t.equal((await fetchFrom(app)).status, 401)
  t.strictSame(app.logs, [])
})

test('one function is one middleware, for duplicates, priority and exclusions', async (t) => {
  const ran = []
  const [a, b, c] = ['a', 'b', 'c'].map((name) => async () => ran.push(name))
  const app = await middlewareApp(t, { aliases: { a: fromHook(a) }, priority: [fromHook(b), fromHook(a)] })
  const config = { middleware: ['a', fromHook(a), fromHook(b), fromHook(c)], withoutMiddleware: fromHook(c) }
  app.get('/', { config }, () => '')
  await call(app)
  t.strictSame(ran, ['b', 'a'])
})

test('fromHook throws for a decorator that is not there yet, and says to await its plugin', async (t) => {
  const app = await middlewareApp(t)
  t.throws(() => fromHook(app.authenticate), { code: 'FST_DEFER_INVALID_ARGUMENT', message: /await the registration/ })
})

test('no response is held for guards, or for middleware that has only terminate', async (t) => {
  const guard = fromHook((_request, _reply, done) => done())
  const app = await middlewareApp(t, { use: [guard, { terminate () {} }, class { terminate () {} }] })
  app.get('/', (_request, reply) => {
    const { raw } = reply
    reply.send('at once')
    t.ok(raw.writableEnded)
  })
  await call(app)
})
