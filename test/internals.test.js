'use strict'

// If an upgrade of Fastify or Node fails one of these, lib/fastify has to follow it.

const { dirname } = require('node:path')
const { Readable } = require('node:stream')
const { test } = require('tap')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { writtenStatus } = require('../dist/lib/fastify/written-status')
const { collectContexts, contextOf, fallbackOf } = require('../dist/lib/fastify/context')
const { seal } = require('../dist/lib/fastify/seal')
const { bareApp, nextTurn } = require('./helpers/app')
const { needs } = require('./helpers/fastify')

async function liveReply (t, routeOptions = {}) {
  const app = bareApp(t)
  const listContexts = collectContexts(app, () => {})
  let live
  app.get('/', routeOptions, (_request, reply) => {
    live = reply
    return reply.code(201).send('')
  })
  await app.inject('/')
  return { app, reply: live, contexts: listContexts() }
}

const descriptions = (object) => Object.getOwnPropertySymbols(object).map(({ description }) => description)

test("a route's context has what the plugin reads and wraps", async (t) => {
  const { app, reply, contexts } = await liveReply(t)
  const context = contextOf(reply.request)
  t.match(context, {
    config: { url: '/' },
    handler: Function,
    errorHandler: { func: Function },
    preHandler: null,
    preSerialization: null,
    onSend: null,
    onError: null,
    onResponse: null
  })
  t.equal(context.server, app)
  t.match(fallbackOf(context), { handler: Function })
  t.equal(fallbackOf(fallbackOf(context)), null)
  t.strictSame(contexts.map(({ config }) => config.method), ['GET', 'HEAD', undefined])
})

test('a reply has all the symbols that make up its response, and the status that was written', async (t) => {
  const { reply } = await liveReply(t)
  t.equal(writtenStatus(reply.code(500).raw), 201)
  const names = [
    'headers', 'trailers', 'serializer', 'hasStatusCode',
    'nextErrorHandler', 'hijacked', 'isError', 'isRunningOnErrorHook'
  ]
  t.strictSame(descriptions(seal(reply)).slice(0, -1), names.map((name) => `fastify.reply.${name}`))
})

test('a sealed reply has the symbol for the timer of handlerTimeout', needs.handlerTimeout, async (t) => {
  const { reply } = await liveReply(t)
  t.equal(descriptions(seal(reply)).at(-1), 'fastify.request.timeoutTimer')
})

/** Another copy of Fastify, in which one symbol has a description that we do not know. */
function fastifyWithout (key) {
  const entry = require.resolve('fastify')
  for (const file of Object.keys(require.cache)) {
    if (file === entry || file.startsWith(`${dirname(entry)}/lib/`)) delete require.cache[file]
  }
  require('fastify/lib/symbols')[key] = Symbol('renamed')
  return require('fastify')
}

const conflict = () => Object.assign(new Error('taken'), { statusCode: 409 })

const expectedAnswers = {
  statuses: {
    '/plain': 200,
    '/thrown': 409,
    '/replaced': 409,
    '/inline': 403,
    '/stream': 200,
    '/rescued': 302,
    '/passed-on': 404,
    '/slow': 200,
    '/unknown': 404
  },
  ran: ['/plain', '/stream', '/rescued', '/slow']
}

/** Boots an app with routes of many kinds. Returns a function that asks each of them and closes the app. */
async function bootWithRoutes (app, withAddOns) {
  const ran = []
  async function layer (_request, reply, next) {
    await next()
    if (reply.request.url === '/replaced') throw conflict()
  }
  function redirectToLogin (_error, _request, reply) {
    reply.redirect('/login')
  }

  await app.register(deferPlugin)
  if (withAddOns) {
    app.register(middlewarePlugin, { use: [layer] })
    await app.register(queuePlugin, { jobs: { work () {} }, fake: true })
  }
  app.addHook('onRequest', async (request) => {
    request.defer(() => ran.push(request.url))
    if (withAddOns) request.dispatch('work')
  })
  app.get('/plain', async () => 'plain')
  app.get('/thrown', async () => { throw conflict() })
  app.get('/replaced', async () => withAddOns ? 'secret' : Promise.reject(conflict()))
  app.get('/inline', { config: { defer: { inline: true } } }, (_request, reply) => {
    reply.code(403).send('no')
    reply.code(200).hijack()
  })
  app.get('/stream', async (_request, reply) => reply.trailer('x-sum', async () => '1').send(Readable.from(['a'])))
  app.get('/rescued', { errorHandler: redirectToLogin }, async () => { throw conflict() })
  app.get('/passed-on', (_request, reply) => reply.callNotFound())
  app.get('/slow', { handlerTimeout: 60_000 }, async () => nextTurn().then(() => 'slow'))
  await app.ready()

  return async function ask () {
    const statuses = {}
    for (const path of Object.keys(expectedAnswers.statuses)) {
      const response = await app.inject(path)
      statuses[path] = response.statusCode
    }
    await app.close()
    return { statuses, ran }
  }
}

test("with any one of Fastify's symbols changed, an app either refuses to boot or answers rightly", async (t) => {
  const refused = []
  for (const [key, { description }] of Object.entries(require('fastify/lib/symbols'))) {
    const Changed = fastifyWithout(key)
    for (const withAddOns of [false, true]) {
      const app = Changed()
      const ask = await bootWithRoutes(app, withAddOns).catch((error) => {
        refused.push(key)
        const message = `Fastify ${app.version} lacks the symbol ${description}, which fastify-defer relies on. Upgrade`
        t.match(error, { code: 'FST_DEFER_UNSUPPORTED_FASTIFY', message }, key)
      })
      if (ask) t.strictSame(await ask(), expectedAnswers, key)
    }
  }
  t.ok(refused.includes('kRouteContext'))
  t.ok(refused.includes('kReplyTrailers'))
})

test('a change to a private member that is no symbol fails the boot', async (t) => {
  function symbolOf (app, description) {
    return Object.getOwnPropertySymbols(app).find((symbol) => symbol.description === description)
  }
  const notFound = (app) => app[symbolOf(app, 'fastify.404')]
  const unwritable = { get: () => () => {}, set () {} }
  const changes = [
    { message: /fastify\.context/, change: (app) => { app[symbolOf(app, 'fastify.Reply')] = {} } },
    { message: /reply\.send/, change: (app) => { app[symbolOf(app, 'fastify.Reply')].prototype.hijack = undefined } },
    { message: /router for not-found/, change: (app) => { notFound(app).router = undefined } },
    { message: /onClose/, change: (app) => { app.onClose = undefined } },
    { message: /setContext/, change: (app) => Object.defineProperty(notFound(app), 'setContext', unwritable) },
    { message: /route's context/, change: (app) => { notFound(app).router.routes.push({}) } }
  ]
  for (const { message, change } of changes) {
    const app = Fastify()
    change(app)
    async function boot () {
      await app.register(deferPlugin)
      app.get('/', () => '')
      await app.ready()
    }
    await t.rejects(boot, { code: 'FST_DEFER_UNSUPPORTED_FASTIFY', message })
  }
})

test('an app whose only route was refused, and which has caught that, still boots', async (t) => {
  const refusals = {
    'by its own onRoute hook': (app) => app.addHook('onRoute', () => { throw conflict() }).get('/', () => ''),
    'by our check of config.defer': (app) => app.get('/', { config: { defer: { always: 'yes' } } }, () => ''),
    'by the router': (app) => app.get('/:unclosed(', () => '')
  }
  for (const [title, declareRoute] of Object.entries(refusals)) {
    const app = bareApp(t)
    await app.register(deferPlugin)
    t.throws(() => declareRoute(app))
    await t.resolves(app.ready(), title)
  }
})

test('a Fastify without handlerTimeout needs no timer', async (t) => {
  const app = fastifyWithout('kTimeoutTimer')()
  const { handlerTimeout, ...initialConfig } = app.initialConfig
  app.initialConfig = initialConfig
  await t.resolves(app.register(deferPlugin).ready())
})
