'use strict'

// Likely mistakes, and what the plugin says about each.

const { test } = require('tap')
const { fastifyRequestContext } = require('@fastify/request-context')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { bareApp, buildApp } = require('./helpers/app')
const { startNode } = require('./helpers/child')

test('config.middleware without the plugin, and config.middlewares with it, get one warning', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const cases = [
    ['middleware', false, ['FST_DEFER_MIDDLEWARE_NOT_REGISTERED']], ['middlewares', true, ['FST_DEFER_MIDDLEWARE_MISSPELT']], ['middleware', true, []], ['middlewares', false, []]
  ]
  for (const [key, withPlugin, codes] of cases) {
    const app = bareApp(t)
    for (const prefix of ['/a', '/b']) {
      app.register(async (scope) => {
        scope.register(deferPlugin).get('/', { config: { [key]: [] } }, () => '')
        if (withPlugin) scope.register(middlewarePlugin)
      }, { prefix })
    }
    await app.ready()
    t.strictSame(warnings.args().map(([message, { code }]) => message.startsWith(`GET /a has config.${key},`) && code), codes)
  }
})

test('the warning can be switched off by its code', async (t) => {
  const source = "require('fastify')().register(require('fastify-defer')).get('/', { config: { middleware: 'auth' } }, () => '').ready()"
  const [flag] = /--disable-warning=\w+/.exec((await startNode(t, ['--eval', source]).exited).stderr)
  t.match(await startNode(t, [flag, '--eval', source]).exited, { code: 0, stderr: /^$/ })
})

test('in printRoutes, each of our hooks says whose it is', async (t) => {
  const app = await buildApp(t, { ambient: true, inline: true })
  await app.register(middlewarePlugin, { use: [(_request, _reply, next) => next()] }).get('/', { exposeHeadRoute: false }, () => '').inject('/')
  const names = app.printRoutes({ includeHooks: true }).match(/\w*(?=\(\)")/g)
  t.ok(names.includes('deferOnSend'))
  t.strictSame(names.filter((name) => !/^(defer|requestContext|$)/.test(name)), [])
})
