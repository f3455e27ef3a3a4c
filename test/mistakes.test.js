'use strict'

// Likely mistakes, and what the plugin says about each.

const { test } = require('tap')
const { fastifyRequestContext } = require('@fastify/request-context')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { bareApp, buildApp } = require('./helpers/app')
const { startNode } = require('./helpers/child')
const { listen } = require('./helpers/client')

test('config.middleware without the plugin, and config.middlewares with it, get one warning', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const cases = [
    { key: 'middleware', withPlugin: false, codes: ['FST_DEFER_MIDDLEWARE_NOT_REGISTERED'] },
    { key: 'middlewares', withPlugin: true, codes: ['FST_DEFER_MIDDLEWARE_MISSPELT'] },
    { key: 'middleware', withPlugin: true, codes: [] },
    { key: 'middlewares', withPlugin: false, codes: [] }
  ]
  for (const { key, withPlugin, codes } of cases) {
    const app = bareApp(t)
    for (const prefix of ['/a', '/b']) {
      app.register(async (scope) => {
        scope.register(deferPlugin)
        scope.get('/', { config: { [key]: [] } }, () => '')
        if (withPlugin) scope.register(middlewarePlugin)
      }, { prefix })
    }
    await app.ready()
    const emitted = warnings.args()
    t.strictSame(emitted.map(([, { code }]) => code), codes)
    for (const [message] of emitted) t.ok(message.startsWith(`GET /a has config.${key},`), message)
  }
})

test('the warning about config.middleware can be switched off by its code', async (t) => {
  const source = `
    const app = require('fastify')()
    app.register(require('fastify-defer'))
    app.get('/', { config: { middleware: 'auth' } }, () => '')
    app.ready()
  `
  const { stderr } = await startNode(t, ['--eval', source]).exited
  const [flag] = /--disable-warning=\w+/.exec(stderr)
  t.match(await startNode(t, [flag, '--eval', source]).exited, { code: 0, stderr: /^$/ })
})

test('in printRoutes, each of our hooks says whose it is', async (t) => {
  const app = await buildApp(t, { ambient: true, inline: true })
  await app.register(middlewarePlugin, { use: [(_request, _reply, next) => next()] })
  app.get('/', { exposeHeadRoute: false }, () => '')
  await app.inject('/')
  const names = app.printRoutes({ includeHooks: true }).match(/\w*(?=\(\)")/g)
  t.ok(names.includes('deferOnSend'))
  t.strictSame(names.filter((name) => !/^(defer|requestContext|$)/.test(name)), [])
})

test('a decorator that is called without its request or app says so', async (t) => {
  const app = await buildApp(t)
  await app.register(middlewarePlugin).register(queuePlugin, { jobs: { work () {} } })
  app.get('/defer', async ({ defer }) => defer(() => {}))
  app.get('/dispatch', async ({ dispatch }) => dispatch('work'))

  const code = 'FST_DEFER_INVALID_ARGUMENT'
  for (const name of ['addTerminateHook', 'runWithDefer', 'useMiddleware', 'withoutMiddleware', 'dispatch']) {
    await t.rejects(async () => app[name].call(undefined, () => {}), { code, message: `Write app.${name}(...)` })
  }
  for (const name of ['defer', 'dispatch']) {
    const response = await app.inject(`/${name}`)
    t.match(response.json(), { code, message: `Write request.${name}(...)` })
  }
})

test('a promise in the place of a function is refused, and its rejection does not end the process', async (t) => {
  const source = `
    const deferPlugin = require('fastify-defer')
    const fail = () => Promise.reject(new Error('the mailer is down'))
    const mistakes = [
      (request) => request.defer(fail()),
      (request) => request.defer([fail(), fail()]),
      () => deferPlugin.runWithDefer(fail()),
      () => deferPlugin.deferTransaction(fail())
    ]
    const app = require('fastify')().register(deferPlugin)
    app.get('/:index', async (request) => mistakes[request.params.index](request))
    for (const index of mistakes.keys()) app.inject('/' + index).then((response) => console.log(response.json().code))
  `
  const { code, stdout } = await startNode(t, ['--eval', source]).exited
  t.equal(code, 0)
  t.equal(stdout, 'FST_DEFER_INVALID_ARGUMENT\n'.repeat(4))
})

test('a query builder that is passed to defer by mistake is not started', async (t) => {
  const query = { then: () => t.fail('the query has started') }
  t.throws(() => new deferPlugin.DeferredCallback(query), { code: 'FST_DEFER_INVALID_ARGUMENT' })
})

test('a callback or a collection that a handler returns by mistake shows the client none of its fields', async (t) => {
  const app = await buildApp(t)
  const schema = { response: { 200: { type: 'object', additionalProperties: true } } }
  const returnCallback = async (request) => request.defer(() => {}, { name: 'receipt', timeout: 5 })
  app.get('/callback', returnCallback)
  app.get('/with-schema', { schema }, returnCallback)
  app.get('/collection', async (request) => request.defer())

  const url = await listen(app)
  for (const path of ['/callback', '/with-schema', '/collection']) {
    const response = await fetch(url + path)
    t.equal(await response.text(), '{}', path)
  }
})

test('@fastify/request-context after ambient fails the boot with the remedy', async (t) => {
  for (const plugin of [fastifyRequestContext, async (child) => { await child.register(fastifyRequestContext) }]) {
    const app = await buildApp(t, { ambient: true })
    const duplicate = { code: 'FST_ERR_DEC_ALREADY_PRESENT' }
    t.throws(() => app.decorate('logs', []), duplicate, 'other decorators fail as ever')
    const refusal = { code: 'FST_DEFER_INVALID_OPTION', message: /'ambient'.*Register it before fastify-defer/ }
    await t.rejects(app.register(plugin).ready(), refusal)
  }
})
