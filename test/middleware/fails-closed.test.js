'use strict'

// A mistake in the middleware, or a middleware that stops, never lets the handler run.

const { test } = require('tap')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, nextTurn } = require('../helpers/app')
const { afterNext, fetchFrom, httpError, slowHook } = require('../helpers/layers')

const auth = (_request, reply) => reply.code(401).send()

async function boot (options, declare = () => {}) {
  const app = Fastify()
  await app.register(deferPlugin).register(middlewarePlugin, { aliases: { auth }, ...options })
  declare(app)
  await app.ready().finally(() => app.close())
}

const routeWith = (config) => (app) => app.get('/secret', { config }, () => '')

test('the middleware plugin fails the boot without the core', async (t) => {
  const error = { code: 'FST_DEFER_MISSING_CORE', message: /Register fastify-defer first/ }
  await t.rejects(Fastify().register(middlewarePlugin).ready(), error)
})

test('an unknown name fails the boot, wherever it stands', async (t) => {
  // One case also has a filter that matches no route, and so gets a warning.
  t.capture(process, 'emitWarning')
  const unknown = (message) => ({ code: 'FST_DEFER_UNKNOWN_MIDDLEWARE', message })

  for (const name of ['auht', 'constructor', '__proto__', 'toString', '', 'auth,auth']) {
    const error = unknown(`'${name}' in config.middleware of GET /secret`)
    await t.rejects(boot({}, routeWith({ middleware: [name] })), error)
  }
  await t.rejects(boot({}, routeWith({ withoutMiddleware: ['x'] })), unknown(/config.withoutMiddleware/))
  await t.rejects(boot({ groups: { web: [] } }, routeWith({ middleware: 'web:1' })), unknown(/group takes no param/))

  await t.rejects(boot({ use: ['x'] }), unknown(/option 'use'/))
  await t.rejects(boot({ priority: ['x'] }), unknown(/option 'priority'/))
  await t.rejects(boot({ groups: { unused: ['x'] } }), unknown(/group 'unused'/))

  await t.rejects(boot({ groups: { web: { append: 'auth' } } }), unknown(/inherited group/))
  await t.rejects(boot({ use: { remove: 'auth' } }), unknown(/edit of option 'use'/))
  await t.rejects(boot({ priority: { remove: 'auth' } }), unknown(/edit of option 'priority'/))
  const withoutPrototype = Object.assign(Object.create(null), { handle: auth })
  await t.rejects(boot({ use: { remove: withoutPrototype } }), unknown(/'anonymous'/))

  await t.rejects(boot({}, (app) => app.useMiddleware('x', { only: 'nothing' })), unknown(/useMiddleware/))
  const inChild = (app) => app.register(async (child) => { child.withoutMiddleware('x') })
  await t.rejects(boot({}, inChild), unknown(/withoutMiddleware/))
})

test('groups that contain each other fail the boot', async (t) => {
  const error = { code: 'FST_DEFER_MIDDLEWARE_CYCLE', message: /'a' > 'b' > 'a'/ }
  await t.rejects(boot({ groups: { a: ['b'], b: ['auth', 'a'] } }), error)
})

test('invalid options of the plugin fail the boot', async (t) => {
  const invalid = [
    { use: 'auth' },
    { use: [undefined] },
    { use: { handle: auth } },
    { use: { add: [] } },
    { use: { replace: { auth: 1 } } },
    { use: { replace: [] } },
    { aliases: { auth: undefined } },
    { aliases: { auth: { handle: true } } },
    { aliases: { 'a:b': auth } },
    { aliases: { ' a': auth } },
    { aliases: new Map() },
    { groups: { web: 'auth' } },
    { groups: { '': [] } },
    { groups: { auth: [] } },
    { priority: 'auth' },
    { priority: { add: [] } },
    { hook: 'onSend' },
    { disabled: 'false' },
    { global: [] }
  ]
  for (const options of invalid) {
    await t.rejects(boot(options), { code: 'FST_DEFER_INVALID_OPTION' }, JSON.stringify(options))
  }
})

test('an invalid config.middleware fails the boot', async (t) => {
  const error = { code: 'FST_DEFER_INVALID_OPTION', message: /config.middleware of GET/ }
  for (const middleware of [[undefined], null, 5, [['auth']], {}]) {
    await t.rejects(boot({}, routeWith({ middleware })), error)
  }
})

test('useMiddleware throws for invalid arguments, and once the app has started', async (t) => {
  const app = await middlewareApp(t)
  t.throws(() => app.useMiddleware(), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  t.throws(() => app.useMiddleware(auth, { onyl: [] }), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  await app.ready()
  t.throws(() => app.useMiddleware(auth), { code: 'FST_DEFER_ALREADY_STARTED' })
})

test('after an un-awaited register, routes are guarded or refuse every request', async (t) => {
  const app = bareApp(t)
  app.register(deferPlugin).register(middlewarePlugin, { aliases: { auth } })
  const handler = () => t.fail('must not run')
  app.get('/guarded', { config: { middleware: ['auth'] } }, handler)
  app.get('/misspelt', { config: { middleware: ['auht'] } }, handler)
  for (const method of ['GET', 'HEAD', 'GET']) {
    t.equal((await call(app, { method, url: '/guarded' })).statusCode, 401)
    t.equal((await call(app, { method, url: '/misspelt' })).statusCode, 500)
  }
  t.equal((await call(app, '/misspelt')).json().code, 'FST_DEFER_UNKNOWN_MIDDLEWARE')
})

/** Layers that stop the request, each with the status that results. */
const stoppers = {
  throws: [500, () => { throw new Error('no') }],
  'rejects with a status': [403, async () => { throw httpError(403, 'no') }],
  'throws a falsy value': [500, () => Promise.reject()], // eslint-disable-line prefer-promise-reject-errors
  'is silent': [500, () => {}],
  'is silent and async': [500, async () => ({ error: 'not a reply' })],
  'calls next too late': [500, (_request, _reply, next) => { setImmediate(next) }],
  'passes an error to next': [500, (_request, _reply, next) => next(new Error('no'))],
  'passes an error to next and throws it': [500, (_request, _reply, next) => {
    const error = new Error('no')
    next(error)
    throw error
  }],
  'sends without returning': [403, async (_request, reply) => { reply.code(403).send({ no: true }) }],
  'returns the reply': [302, async (_request, reply) => reply.redirect('/home')],
  'returns the reply and sends later': [403, (_request, reply) => {
    setImmediate(() => reply.code(403).send())
    return reply
  }],
  'sends and calls next': [403, (_request, reply, next) => {
    reply.code(403).send({ no: true })
    return next()
  }],
  'sends and throws': [403, (_request, reply) => {
    reply.code(403).send({ no: true })
    throw new Error('too late')
  }],
  hijacks: [403, (_request, reply) => { reply.hijack().raw.writeHead(403).end() }],
  'is a class that cannot be built': [500, class {
    constructor () { throw new Error('no') }
    handle () {}
  }],
  'is a class with a misspelt handle': [500, class { handel () {} }]
}

for (const speed of ['synchronous', 'slow']) {
  test(`with ${speed} reply hooks, nothing runs behind a layer that stops the request`, async (t) => {
    for (const [way, [statusCode, stopper]] of Object.entries(stoppers)) {
      const events = []
      const outer = afterNext((_response, reply) => { events.push(reply.statusCode) })
      const inner = () => events.push('inner layer')
      const app = bareApp(t)
      if (speed === 'slow') app.addHook('preSerialization', slowHook).addHook('onSend', slowHook)
      app.register(deferPlugin).register(middlewarePlugin, { use: [outer] })
      app.get('/', { config: { middleware: [stopper, inner] } }, () => events.push('handler'))

      for (const method of ['GET', 'HEAD']) {
        const response = await call(app, { method, url: '/' })
        t.equal(response.statusCode, statusCode, `${method}, with one that ${way}`)
      }
      t.strictSame(events, [statusCode, statusCode], 'only the outer layer ran, once for each request')
    }
  })
}

test('the error for a layer that neither replies nor calls next() names that layer', async (t) => {
  const app = await middlewareApp(t, { aliases: { gate () {} }, use: ['gate:x'] })
  t.match((await call(app)).json(), { code: 'FST_DEFER_MIDDLEWARE_NO_REPLY', message: /'gate:x'/ })
})

test('the error for a Fastify hook that is listed as a layer mentions fromHook', async (t) => {
  const app = await middlewareApp(t, { use: [async function authenticate () {}] })
  t.match(await fetchFrom(app), { status: 500, body: /'authenticate'.*wrap it in fromHook\(\)/ })
})

test('a layer that fails while inner ones are still at work stops them', async (t) => {
  const [proceed, unwound] = [latch(), latch()]
  function outer (_request, _reply, next) {
    next()
    throw new Error('no')
  }
  async function inner (_request, _reply, next) {
    await proceed
    unwound.open(await next())
  }
  const app = await middlewareApp(t, { use: [outer, inner] })
  app.get('/', () => t.fail('must not run'))

  t.equal((await call(app)).statusCode, 500)
  proceed.open()
  t.match(await unwound, { error: { message: 'no' } })
})

test("a Fastify hook's refusal stops the handler while the layers hold the response", async (t) => {
  const refusingRoutes = [
    { preHandler: async (_request, reply) => { reply.code(401).send('no') } },
    { preHandler: async (_request, reply) => { reply.code(401).send(new Error('no')) } },
    { preHandler: async (_request, reply) => reply.code(401).send('no'), onSend: slowHook },
    { preHandler: async (_request, reply) => { await reply.code(401).send('no') }, onSend: slowHook }
  ]
  for (const routeOptions of refusingRoutes) {
    for (const act of [() => {}, nextTurn]) {
      const app = await middlewareApp(t, { use: [afterNext(act)] })
      app.get('/', routeOptions, () => t.fail('must not run'))
      t.equal((await call(app)).statusCode, 401)
    }
  }
})
