'use strict'

// Ways in which a request might get past its guard.

const { runInNewContext } = require('node:vm')
const { test } = require('tap')
const Fastify = require('fastify')
const fp = require('fastify-plugin')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, nextTurn, turns } = require('../helpers/app')
const { afterNext, passThrough, slowHook } = require('../helpers/layers')

const signedIn = { authorization: 'yes' }

function auth (request, reply, next) {
  return request.headers.authorization ? next() : reply.code(401).send('who?')
}

/** Resolves to the response of an app whose layer calls `next(value)`. */
async function answerForNext (t, value) {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => Promise.resolve(value).then(next)] })
  app.get('/', async () => 'handled')
  return call(app)
}

test('next(value) refuses the request for an error of any realm, a string or a failure status', async (t) => {
  const refusals = [
    [{ statusCode: 401 }, 401],
    [{ status: 403 }, 403],
    ['Unauthorized', 500],
    ['', 500],
    [new Error('no'), 500],
    [runInNewContext('new Error("no")'), 500],
    [new DOMException('no'), 500]
  ]
  for (const [value, status] of refusals) {
    const { statusCode, body } = await answerForNext(t, value)
    t.equal(statusCode, status, JSON.stringify(value))
    t.not(body, 'handled')
  }
})

test('next(value) lets the request through for any other value', async (t) => {
  for (const value of [undefined, null, true, false, 0, 401, { user: 1 }, { status: 399 }, { status: 'active' }, []]) {
    const { statusCode, body } = await answerForNext(t, value)
    t.equal(statusCode, 200, JSON.stringify(value))
    t.equal(body, 'handled')
  }
})

test("a single-page app's fallback is guarded when @fastify/static passes a request on to it", async (t) => {
  const root = t.testdir({ 'app.js': 'public', 'index.html': 'private' })
  // An injected sendFile has as many close listeners as Node allows, so one more of ours would get a warning.
  const warnings = t.capture(process, 'emitWarning')
  const ran = []
  const noting = (name, layer) => ({
    handle (...args) {
      ran.push(name)
      return layer(...args)
    },
    terminate: () => ran.push(`${name} terminates`)
  })

  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    for (const prefix of ['', '/app']) {
      const options = { hook, use: [noting('global', passThrough())], aliases: { auth: noting('auth', auth) } }
      const app = await middlewareApp(t, options)
      await app.register(async (scope) => {
        await scope.register(require('@fastify/static'), { root, index: false })
        const config = { middleware: ['auth'] }
        scope.setNotFoundHandler({ config }, (_request, reply) => reply.sendFile('index.html'))
      }, { prefix })

      t.equal((await call(app, `${prefix}/app.js`)).body, 'public')
      ran.length = 0
      t.equal((await call(app, `${prefix}/account`)).body, 'who?')
      t.strictSame(ran, ['global', 'auth', 'auth terminates', 'global terminates'])
      t.equal((await call(app, { url: `${prefix}/account`, headers: signedIn })).body, 'private')
    }
  }
  t.strictSame(warnings.args(), [])
})

test("the not-found handler's layers guard it whoever calls callNotFound, and unwind inside the route's", async (t) => {
  const wrapping = (name) => afterNext((response) => { response.payload = `${name}(${response.payload})` })
  const app = await middlewareApp(t, { use: [wrapping('global')] })
  app.setNotFoundHandler({ config: { middleware: [wrapping('fallback'), auth] } }, async () => {
    await nextTurn()
    return 'page'
  })

  const notReached = () => t.fail('forwarded')
  const forward = (_request, reply) => { reply.callNotFound() }
  const forwardError = (_error, _request, reply) => reply.callNotFound()
  const forwardResponse = afterNext((_response, reply) => reply.callNotFound())
  app.get('/handler', (_request, reply) => reply.callNotFound())
  app.get('/hook', { onRequest: forward }, notReached)
  app.get('/error', { errorHandler: forwardError }, async () => { throw new Error('gone') })
  app.get('/before-next', { config: { middleware: forward } }, notReached)
  app.get('/after-next', { config: { middleware: forwardResponse } }, async () => 'hidden')

  for (const url of ['/handler', '/hook', '/error', '/before-next', '/after-next']) {
    t.equal((await call(app, url)).body, 'global(fallback(who?))', url)
    t.equal((await call(app, { url, headers: signedIn })).body, 'global(fallback(page))', url)
  }
})

test("a not-found handler is guarded for a route outside the plugin's scope, even by a misspelt name", async (t) => {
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

/** Boots an app with the core, and calls each of `steps` with it in turn. */
async function boot (...steps) {
  const app = Fastify()
  await app.register(deferPlugin)
  for (const step of steps) await step(app)
  await app.ready().finally(() => app.close())
}

async function addMiddlewarePlugin (scope) {
  await scope.register(middlewarePlugin, { aliases: { auth } })
}

/** Makes a step that runs `step` in a scope of its own. */
const inChild = (step) => (app) => { app.register(step) }

test('middleware beside config fails the boot', async (t) => {
  for (const key of ['middleware', 'withoutMiddleware']) {
    const message = new RegExp(`has '${key}' beside 'config'.*Write { config: { ${key}`)
    const error = { code: 'FST_DEFER_INVALID_OPTION', message }
    const addRoute = async (scope) => { scope.get('/', { [key]: 'auth' }, () => '') }
    const addNotFound = async (scope) => { scope.setNotFoundHandler({ [key]: 'auth' }, () => '') }

    await t.rejects(boot(addMiddlewarePlugin, addRoute), error)
    await t.rejects(boot(addRoute, addMiddlewarePlugin), error, 'declared before the plugin')
    await t.rejects(boot(inChild(addMiddlewarePlugin), inChild(addRoute)), error, 'in a sibling')
    await t.rejects(boot(addMiddlewarePlugin, addNotFound), error, 'on a not-found handler')
  }
})

test('a not-found handler that is set without any arguments passes the check of its options', async (t) => {
  await t.resolves(boot(addMiddlewarePlugin, (app) => { app.setNotFoundHandler() }))
})

test('without the middleware plugin, middleware beside config is left to other plugins', async (t) => {
  await t.resolves(boot((app) => { app.get('/', { middleware: 'of another plugin' }, () => '') }))
})

test("config.middleware outside the plugin's scope fails the boot", async (t) => {
  const errorFor = (route) => ({
    code: 'FST_DEFER_INVALID_OPTION',
    message: new RegExp(`${route} has config.middleware.*root instance.*fastify-plugin`)
  })
  const config = { middleware: 'auth' }
  const addRoute = async (scope) => { scope.get('/secret', { config }, () => '') }
  const addNotFound = async (scope) => { scope.setNotFoundHandler({ config }, () => '') }

  await t.rejects(boot(inChild(addMiddlewarePlugin), inChild(addRoute)), errorFor('GET /secret'))
  await t.rejects(boot(inChild(addRoute), inChild(addMiddlewarePlugin)), errorFor('GET /secret'))
  await t.rejects(boot(inChild(addMiddlewarePlugin), addRoute), errorFor('GET /secret'))
  await t.rejects(boot(inChild(addMiddlewarePlugin), addNotFound), errorFor('not-found handler'))

  const addWrappedPlugin = (app) => { app.register(fp((scope) => addMiddlewarePlugin(scope))) }
  await t.resolves(boot(inChild(addRoute), addWrappedPlugin), 'fastify-plugin is the remedy')
})

test("no handler starts after a hook's 401, while a layer replaces it or a later hook has it", async (t) => {
  for (const slowHookName of ['preSerialization', 'onSend']) {
    const [reached, resumed] = [latch(), latch()]
    const loginPage = afterNext((_response, reply) => reply.send({ page: 'log in' }))
    const app = await middlewareApp(t, { use: [loginPage] })
    app.get('/', {
      async preHandler (_request, reply) {
        reply.code(401).send('no')
        await reached
        resumed.open()
      },
      async [slowHookName] (_request, _reply, payload) {
        reached.open()
        await resumed
        await turns(2)
        return payload
      }
    }, () => t.fail('must not run'))
    t.match(await call(app), { statusCode: 401, body: '{"page":"log in"}' })
  }
})

test('a layer cannot change the response once its turn has ended', async (t) => {
  const innerActed = latch()
  const outer = afterNext(() => innerActed)
  const inner = afterNext((response, reply) => {
    setImmediate(() => {
      response.payload = 'late'
      reply.code(500).header('x-late', 'yes').send('late')
      innerActed.open()
    })
  })
  const app = await middlewareApp(t, { use: [outer, inner] })
  app.get('/', async () => 'body')

  const { statusCode, body, headers } = await call(app)
  t.equal(statusCode, 200)
  t.equal(body, 'body')
  t.equal(headers['x-late'], undefined)
})

test('raw headers stop a request only if the layer that wrote them does not call next()', async (t) => {
  const app = await middlewareApp(t, { use: [passThrough()] })
  async function beginningHook (_request, reply) {
    reply.raw.writeHead(200).write('begun, ')
  }
  function beginningLayer (_request, reply) {
    reply.raw.writeHead(200).write('begun, ')
    setImmediate(() => reply.raw.end('refused'))
  }
  app.get('/hook', { onRequest: beginningHook }, (_request, reply) => { reply.raw.end('handled') })
  app.get('/layer', { config: { middleware: beginningLayer } }, () => t.fail('refused'))

  t.equal((await call(app, '/hook')).body, 'begun, handled')
  t.equal((await call(app, '/layer')).body, 'begun, refused')
})

test('a held response looks written to a handler that goes on using reply.raw', async (t) => {
  const app = await middlewareApp(t, { use: [passThrough()] })
  let seen
  app.get('/', (_request, reply) => {
    reply.send('body')
    const { raw } = reply
    Object.assign(raw, { statusCode: 500, statusMessage: 'Late', mark: 'kept' })
    seen = { mark: raw.mark, writableEnded: raw.writableEnded, hasHeader: raw.hasHeader('x-none') }
  })

  const { statusCode, body } = await call(app)
  t.equal(statusCode, 200)
  t.equal(body, 'body')
  t.strictSame(seen, { mark: 'kept', writableEnded: true, hasHeader: false })
})

test('a response that is hijacked behind a slow hook goes out as on bare Fastify', async (t) => {
  async function answerOf ({ hasLayer }) {
    const app = bareApp(t)
    app.addHook('onSend', slowHook)
    if (hasLayer) await app.register(deferPlugin).register(middlewarePlugin, { use: [passThrough()] })
    app.get('/', (_request, reply) => { reply.send('body').hijack() })
    const { statusCode, body } = await app.inject('/')
    return { statusCode, body }
  }
  t.strictSame(await answerOf({ hasLayer: true }), await answerOf({ hasLayer: false }))
})
