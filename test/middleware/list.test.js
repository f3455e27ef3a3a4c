'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, middlewareApp } = require('../helpers/app')

const { fromHook } = middlewarePlugin
const handler = () => ''

const options = {
  use: [class Timing { handle () {} }],
  aliases: { auth: fromHook(async () => {}), role: fromHook(async () => {}), audit: { terminate () {} } },
  groups: { web: ['audit'] },
  priority: ['auth', 'role']
}

test('listMiddleware has each method of each route and each not-found handler, with its middleware', async (t) => {
  const app = bareApp(t)
  let listMiddleware
  app.post('/open', handler)
  await app.register(async (api) => {
    api.register(deferPlugin).register(middlewarePlugin, options)
    const config = { middleware: ['role:editor', 'web', 'auth'] }
    api.route({ method: ['PUT', 'PATCH'], url: '/posts/:id', config, handler })
    api.get('/', { config: { middleware: [fromHook(handler.bind(null)), fromHook(() => {})] } }, handler)
    api.setNotFoundHandler({ config: { middleware: 'auth' } }, handler)
    listMiddleware = () => api.listMiddleware()
  }, { prefix: '/api' })

  t.throws(listMiddleware, { code: 'FST_DEFER_NOT_READY', message: /app\.ready/ })
  await app.ready()

  // A change to one result must not show in the next.
  listMiddleware()[1].middleware.pop()

  // The route `/` of a prefix may be listed both with and without its slash.
  const describeRow = ({ method, url, middleware }) => `${method} ${url.replace(/\/$/, '')} ${middleware}`
  t.strictSame([...new Set(listMiddleware().map(describeRow))], [
    'POST /open ',
    'PUT /api/posts/:id Timing,auth,role:editor,audit',
    'PATCH /api/posts/:id Timing,auth,role:editor,audit',
    'GET /api Timing,handler,anonymous',
    'HEAD /api Timing,handler,anonymous',
    '* /* ',
    '* /api/* Timing,auth'
  ])
})

test('listMiddleware throws for a name that the boot could not check', async (t) => {
  const app = await middlewareApp(t)
  app.setNotFoundHandler({ config: { middleware: 'auht' } }, handler)
  await app.ready()
  t.throws(() => app.listMiddleware(), { code: 'FST_DEFER_UNKNOWN_MIDDLEWARE' })
})

test('an app that has a decorator listMiddleware of its own keeps it', async (t) => {
  const app = bareApp(t)
  app.decorate('listMiddleware', () => 'its own')
  await app.register(deferPlugin).register(middlewarePlugin)
  t.equal(app.listMiddleware(), 'its own')
})
