'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, middlewareApp } = require('../helpers/app')

const { fromHook } = middlewarePlugin
const handler = () => ''

test('listMiddleware has each method of each route and each not-found handler, with its middleware in order', async (t) => {
  const app = bareApp(t)
  let list
  app.post('/open', handler)
  await app.register(async (api) => {
    const aliases = { auth: fromHook(async () => {}), role: fromHook(async () => {}), audit: { terminate () {} } }
    api.register(deferPlugin).register(middlewarePlugin, { use: [class Timing { handle () {} }], aliases, groups: { web: ['audit'] }, priority: ['auth', 'role'] })
    api.route({ method: ['PUT', 'PATCH'], url: '/posts/:id', config: { middleware: ['role:editor', 'web', 'auth'] }, handler })
    api.get('/', { config: { middleware: [fromHook(handler.bind(null)), fromHook(() => {})] } }, handler)
    api.setNotFoundHandler({ config: { middleware: 'auth' } }, handler)
    list = () => api.listMiddleware()
  }, { prefix: '/api' })
  t.throws(list, { code: 'FST_DEFER_NOT_READY', message: /app\.ready/ })
  await app.ready()
  list()[1].middleware.pop()
  t.strictSame(list().map(({ method, url, middleware }) => `${method} ${url.replace(/\/$/, '')} ${middleware}`).filter((row, at, rows) => rows.indexOf(row) === at), [
    'POST /open ',
    'PUT /api/posts/:id Timing,auth,role:editor,audit',
    'PATCH /api/posts/:id Timing,auth,role:editor,audit',
    'GET /api Timing,handler,anonymous',
    'HEAD /api Timing,handler,anonymous',
    '* /* ',
    '* /api/* Timing,auth'
  ])
})

test('it throws for a name that the boot could not check, and gives way to a decorator of the app', async (t) => {
  const app = await middlewareApp(t)
  await app.setNotFoundHandler({ config: { middleware: 'auht' } }, handler).ready()
  t.throws(() => app.listMiddleware(), { code: 'FST_DEFER_UNKNOWN_MIDDLEWARE' })
  const own = await bareApp(t).decorate('listMiddleware', () => 'its own').register(deferPlugin).register(middlewarePlugin)
  t.equal(own.listMiddleware(), 'its own')
})
