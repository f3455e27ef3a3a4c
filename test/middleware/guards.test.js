'use strict'

// Ways in which a request might get past its guard.

const { runInNewContext } = require('node:vm')
const { test } = require('tap')
const Fastify = require('fastify')
const fp = require('fastify-plugin')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, nextTurn, turns } = require('../helpers/app')

const auth = (request, reply, next) => request.headers.authorization ? next() : reply.code(401).send('who?')

test('next(value) refuses for an error of any realm, a string or a failure status, and passes anything else', async (t) => {
  let value
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => Promise.resolve(value).then(next)] })
  app.get('/', async () => 'handled')
  const cases = [
    [{ statusCode: 401 }, 401], [{ status: 403 }, 403], ['Unauthorized', 500], ['', 500],
    [new Error('no'), 500], [runInNewContext('new Error("no")'), 500], [new DOMException('no'), 500],
    ...[undefined, null, true, false, 0, 401, { user: 1 }, { status: 399 }, { status: 'active' }, []].map((passing) => [passing, 200])
  ]
  for (const [given, statusCode] of cases) {
    value = given
    const response = await call(app)
    t.strictSame([response.statusCode, response.body === 'handled'], [statusCode, statusCode === 200], JSON.stringify(given))
  }
})

test("a single-page app's fallback is guarded when @fastify/static passes a request on to it", async (t) => {
  const root = t.testdir({ 'app.js': 'public', 'index.html': 'private' })
  const warnings = t.capture(process, 'emitWarning') // an injected sendFile has as many close listeners as Node allows
  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    for (const prefix of ['', '/app']) {
      const ran = []
      const noting = (name, handle) => ({ handle: (...args) => ran.push(name) && handle(...args), terminate: () => ran.push(`${name} terminates`) })
      const app = await middlewareApp(t, { hook, use: [noting('global', (_request, _reply, next) => next())], aliases: { auth: noting('auth', auth) } })
      await app.register(async (scope) => {
        await scope.register(require('@fastify/static'), { root, index: false })
        scope.setNotFoundHandler({ config: { middleware: ['auth'] } }, (_request, reply) => reply.sendFile('index.html'))
      }, { prefix })
      t.equal((await call(app, `${prefix}/app.js`)).body, 'public')
      ran.length = 0
      t.equal((await call(app, `${prefix}/account`)).body, 'who?')
      t.strictSame(ran, ['global', 'auth', 'auth terminates', 'global terminates'])
      t.equal((await call(app, { url: `${prefix}/account`, headers: { authorization: 'yes' } })).body, 'private')
    }
  }
  t.strictSame(warnings.args(), [])
})

test("the not-found handler's layers guard it whoever calls callNotFound, and unwind inside the route's", async (t) => {
  const wrapping = (name) => async (_request, _reply, next) => {
    const response = await next()
    response.payload = `${name}(${response.payload})`
  }
  const app = await middlewareApp(t, { use: [wrapping('global')] })
  app.setNotFoundHandler({ config: { middleware: [wrapping('fallback'), auth] } }, async () => nextTurn().then(() => 'page'))
  const forward = (_request, reply) => reply.callNotFound()
  app.get('/handler', forward)
  app.get('/hook', { onRequest: (request, reply, _done) => { forward(request, reply) } }, () => t.fail('forwarded'))
  app.get('/error', { errorHandler: (_error, request, reply) => forward(request, reply) }, async () => { throw new Error('gone') })
  app.get('/way-in', { config: { middleware: (request, reply) => { forward(request, reply) } } }, () => t.fail('forwarded'))
  app.get('/way-out', { config: { middleware: (request, reply, next) => next().then(() => forward(request, reply)) } }, async () => 'hidden')
  for (const url of ['/handler', '/hook', '/error', '/way-in', '/way-out']) {
    t.equal((await call(app, url)).body, 'global(fallback(who?))', url)
    t.equal((await call(app, { url, headers: { authorization: 'yes' } })).body, 'global(fallback(page))', url)
  }
})

test('a not-found handler is guarded for routes outside the reach of the plugins, and by a misspelt name', async (t) => {
  for (const [name, statusCode] of [['auth', 401], ['auht', 500]]) {
    const app = bareApp(t)
    app.get('/outside', (_request, reply) => reply.callNotFound())
    app.register(async (scope) => {
      await scope.register(deferPlugin).register(middlewarePlugin, { aliases: { auth } })
      scope.setNotFoundHandler({ config: { middleware: name } }, () => t.fail('must not run'))
    })
    t.equal((await app.inject('/outside')).statusCode, statusCode)
  }
})

async function boot (setup) {
  const app = Fastify()
  await app.register(deferPlugin)
  await setup(app)
  await app.ready().finally(() => app.close())
}

const registerMiddleware = async (scope) => { await scope.register(middlewarePlugin, { aliases: { auth } }) }

test('middleware beside config fails the boot', async (t) => {
  for (const key of ['middleware', 'withoutMiddleware']) {
    const error = { code: 'FST_DEFER_INVALID_OPTION', message: new RegExp(`has '${key}' beside 'config'.*Write { config: { ${key}`) }
    const route = (scope) => { scope.get('/', { [key]: 'auth' }, () => '') }
    await t.rejects(boot((app) => registerMiddleware(app).then(() => route(app))), error)
    await t.rejects(boot((app) => route(app) ?? registerMiddleware(app)), error, 'declared before the plugin')
    await t.rejects(boot((app) => { app.register(registerMiddleware).register(async (sibling) => route(sibling)) }), error, 'in a sibling')
    await t.rejects(boot((app) => registerMiddleware(app).then(() => { app.setNotFoundHandler({ [key]: 'auth' }, () => '') })), error, 'on a not-found handler')
  }
  await t.resolves(boot((app) => { app.get('/', { middleware: 'of another plugin' }, () => '') }), 'but not without the middleware plugin')
})

test("config.middleware outside the plugin's reach fails the boot", async (t) => {
  const error = (what) => ({ code: 'FST_DEFER_INVALID_OPTION', message: new RegExp(`${what} has config.middleware.*root instance.*fastify-plugin`) })
  const config = { middleware: 'auth' }
  const routes = async (scope) => { scope.get('/secret', { config }, () => '') }
  await t.rejects(boot((app) => { app.register(registerMiddleware).register(routes) }), error('GET /secret'))
  await t.rejects(boot((app) => { app.register(routes).register(registerMiddleware) }), error('GET /secret'))
  await t.rejects(boot((app) => routes(app.register(registerMiddleware))), error('GET /secret'))
  await t.rejects(boot((app) => { app.register(registerMiddleware).setNotFoundHandler({ config }, () => '') }), error('not-found handler'))
  await t.resolves(boot((app) => { app.register(routes).register(fp((scope) => registerMiddleware(scope))) }))
})

test("no handler starts after a hook's 401, while a layer replaces it or a later hook has it", async (t) => {
  for (const resumesIn of ['preSerialization', 'onSend']) {
    const [reached, resumed] = [latch(), latch()]
    const app = await middlewareApp(t, { use: [(_request, reply, next) => next().then(() => reply.send({ page: 'log in' }))] })
    app.get('/', {
      async preHandler (_request, reply) {
        reply.code(401).send('no')
        await reached
        resumed.open()
      },
      [resumesIn]: (_request, _reply, payload) => reached.open() ?? resumed.then(() => turns(2)).then(() => payload)
    }, () => t.fail('must not run'))
    t.match(await call(app), { statusCode: 401, body: '{"page":"log in"}' })
  }
})

test('only the layer that has the response can change it', async (t) => {
  const innerActed = latch()
  const app = await middlewareApp(t, {
    use: [(_request, _reply, next) => next().then(() => innerActed), async (_request, reply, next) => {
      const response = await next()
      nextTurn().then(() => {
        response.payload = 'late'
        reply.code(500).header('x-late', 'yes').send('late')
        innerActed.open()
      })
    }]
  })
  app.get('/', async () => 'body')
  const { statusCode, body, headers } = await call(app)
  t.strictSame([statusCode, body, headers['x-late']], [200, 'body', undefined])
})

test('raw headers stop a request only if the layer that wrote them does not call next()', async (t) => {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next()] })
  const begin = (reply) => { reply.raw.writeHead(200).write('begun, ') }
  app.get('/hook', { onRequest: async (_request, reply) => begin(reply) }, (_request, reply) => { reply.raw.end('handled') })
  app.get('/layer', { config: { middleware: (_request, reply) => { setImmediate(() => reply.raw.end('refused')); begin(reply) } } }, () => t.fail('refused'))
  t.strictSame([(await call(app, '/hook')).body, (await call(app, '/layer')).body], ['begun, handled', 'begun, refused'])
})

test('a held response is as good as written to a handler that goes on using reply.raw', async (t) => {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next()] })
  let seen
  app.get('/', (_request, reply) => {
    reply.send('body')
    Object.assign(reply.raw, { statusCode: 500, statusMessage: 'Late', mark: 'kept' })
    seen = [reply.raw.mark, reply.raw.writableEnded, reply.raw.hasHeader('x-none')]
  })
  const { statusCode, body } = await call(app)
  t.strictSame([statusCode, body, seen], [200, 'body', ['kept', true, false]])
})

test('a response that is hijacked behind a slow hook goes out as on bare Fastify', async (t) => {
  async function answer (withLayer) {
    const app = Fastify()
    t.teardown(() => app.close())
    app.addHook('onSend', async () => { await nextTurn() })
    if (withLayer) await app.register(deferPlugin).register(middlewarePlugin, { use: [(_request, _reply, next) => next()] })
    app.get('/', (_request, reply) => { reply.send('body').hijack() })
    const { statusCode, body } = await app.inject('/')
    return [statusCode, body]
  }
  t.strictSame(await answer(true), await answer(false))
})
