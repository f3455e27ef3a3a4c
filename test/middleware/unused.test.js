'use strict'

// Middleware that is written down and guards nothing gets a warning at boot.

const { test } = require('tap')
const fp = require('fastify-plugin')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp } = require('../helpers/app')
const { fetchFrom } = require('../helpers/layers')

const auth = middlewarePlugin.fromHook(async function refuse (_request, reply) { return reply.code(401).send() })
const csrf = middlewarePlugin.fromHook(async () => {})
const options = { aliases: { auth, csrf }, groups: { web: ['csrf', 'auth'], empty: [] } }
const handler = async () => 'open'

const secretRoute = async (scope) => { scope.get('/secret', handler) }

/** Boots an app with what `declare` adds to it. Resolves to the app and the messages of its warnings. */
async function boot (t, declare, moreOptions) {
  const warnings = t.capture(process, 'emitWarning')
  const app = bareApp(t)
  await app.register(deferPlugin).register(middlewarePlugin, { ...options, ...moreOptions })
  declare(app)
  await app.ready()
  const calls = warnings.args()
  warnings.restore()
  for (const [, details] of calls) {
    t.strictSame(details, { type: 'FastifyDeferWarning', code: 'FST_DEFER_MIDDLEWARE_UNUSED' })
  }
  return { app, messages: calls.map(([message]) => message) }
}

/** Each declares a route that stays open, at /secret unless it has a `path`. */
const mistakes = {
  'a misspelt name in only': {
    declare (app) {
      app.useMiddleware('auth', { only: ['secert', 'home'] })
      app.get('/secret', { config: { name: 'secret' } }, handler)
      app.get('/', { config: { name: 'home' } }, handler)
    },
    message: /^useMiddleware\('auth'\) in a scope without a prefix has 'secert' in 'only'.*Correct the name/
  },
  'a name in only whose route is in another scope': {
    declare (app) {
      app.register(async (admin) => { admin.useMiddleware(auth, { only: 'secret' }) }, { prefix: '/admin' })
      app.get('/secret', { config: { name: 'secret' } }, handler)
    },
    message: /^useMiddleware\('refuse'\) in the scope '\/admin' has 'secret' in 'only'/
  },
  'a misspelt name in only of withoutMiddleware': {
    declare: (app) => app.withoutMiddleware('auth', { only: 'lgoin' }).get('/secret', handler),
    message: /^withoutMiddleware\('auth'\) .* has 'lgoin' in 'only'/
  },
  'a misspelt name in except of withoutMiddleware': {
    declare (app) {
      app.useMiddleware('auth').withoutMiddleware('auth', { except: 'secert' })
      app.get('/secret', { config: { name: 'secret' } }, handler)
    },
    message: /^withoutMiddleware\('auth'\) .* has 'secert' in 'except'/
  },
  "a route's own middleware that its scope removes": {
    declare (app) {
      app.withoutMiddleware('auth')
      app.get('/secret', { config: { middleware: ['csrf', 'auth'] } }, handler)
    },
    message: /^GET \/secret has 'auth' in config.middleware, but withoutMiddleware\(\).*'except'/
  },
  "a group that the scope removes from the route '/' of a prefix": {
    declare (app) {
      app.withoutMiddleware(['auth', 'csrf'])
      app.register(async (scope) => {
        scope.get('/', { config: { middleware: 'web' } }, handler)
      }, { prefix: '/secret' })
    },
    message: /^GET \/secret has 'web' in config.middleware/
  },
  'middleware that the scope removes from a route for HEAD alone': {
    declare (app) {
      app.withoutMiddleware('auth').head('/secret', { config: { middleware: 'auth' } }, handler)
      app.get('/secret', handler)
    },
    message: /^HEAD \/secret has 'auth'/
  },
  'an alias in the options of register': {
    declare: (app) => app.register(secretRoute, { prefix: '/admin', middleware: ['auth:admin', 'auht'] }),
    path: '/admin/secret',
    message: /^The options of register\(\) for the scope '\/admin' have 'auth:admin' in 'middleware'.*useMiddleware/
  },
  'a group in the options of register, which only one route lists itself': {
    declare: (app) => app.register(async (scope) => {
      scope.get('/guarded', { config: { middleware: ['web'] } }, handler).register(secretRoute)
    }, { middleware: ['web'] }),
    message: /have 'web' in 'middleware'/
  },
  'a guard in the options of register': {
    declare: (app) => app.register(secretRoute, { middleware: auth }),
    message: /have 'refuse' in 'middleware'/
  },
  'middlewares beside config': {
    declare: (app) => app.get('/secret', { middlewares: ['auth'] }, handler),
    message: /^GET \/secret has 'middlewares' beside 'config'.*Write { config: { middleware/
  },
  'middlewares beside the config of a not-found handler': {
    declare: (app) => app.setNotFoundHandler({ middlewares: ['auth'] }, handler),
    message: /^the not-found handler has 'middlewares' beside 'config'/
  }
}

for (const [mistake, { declare, message, path = '/secret' }] of Object.entries(mistakes)) {
  test(`${mistake} gets one warning, and the route answers as before`, async (t) => {
    const { app, messages } = await boot(t, declare)
    t.equal(messages.length, 1)
    t.match(messages[0], message)
    t.equal((await fetchFrom(app, path)).body, 'open')
  })
}

test('the options of register get their warning for a plugin that is loaded before the middleware', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const app = bareApp(t).register(deferPlugin).register(secretRoute, { middleware: ['auth'] })
  await app.register(middlewarePlugin, options).ready()
  t.match(warnings.args(), [[/options of register/]])
})

const soundApps = {
  'a name in only whose route is declared later, in a child scope': (app) => {
    app.useMiddleware('auth', { only: 'secret' })
    app.register(async (child) => { child.get('/', { config: { name: 'secret' } }, handler) })
  },
  'a name in only that is a not-found handler': (app) => {
    app.useMiddleware('auth', { only: 'fallback' }).setNotFoundHandler({ config: { name: 'fallback' } }, handler)
  },
  'a name in except of useMiddleware that matches no route': (app) => {
    app.useMiddleware('auth', { except: 'nothing' })
  },
  "a route's own middleware that runs": (app) => {
    app.get('/', { config: { middleware: ['auth', 'empty'] } }, handler)
  },
  'a group from which the scope removes one member': (app) => {
    app.withoutMiddleware('csrf').get('/', { config: { middleware: 'web' } }, handler)
  },
  'middleware that the route itself removes': (app) => {
    app.withoutMiddleware('auth').get('/', { config: { middleware: 'auth', withoutMiddleware: 'auth' } }, handler)
  },
  "a route that the scope's withoutMiddleware spares": (app) => {
    app.withoutMiddleware('auth', { except: 'secret' })
    app.get('/', { config: { name: 'secret', middleware: 'auth' } }, handler)
  },
  "a route's own middleware that is also global": (app) => {
    app.register(middlewarePlugin, { use: ['auth'] })
    app.withoutMiddleware('auth').get('/', { config: { middleware: 'auth' } }, handler)
  },
  "another plugin's own option middleware": (app) => {
    for (const middleware of [['cors'], [() => {}], { auth: true }, true, null]) {
      app.register(async () => {}, { middleware })
    }
    app.register(fp(async () => {}), { middleware: ['auth'] })
  },
  'a plugin that gives its option middleware to useMiddleware': (app) => {
    app.register(async (scope, { middleware }) => {
      scope.useMiddleware(middleware, { except: 'login' }).get('/', { config: { name: 'login' } }, handler)
    }, { middleware: ['auth'] })
  },
  'a plugin that gives its option middleware to some routes': (app) => {
    app.register(async (scope, { middleware }) => {
      scope.get('/', { config: { middleware } }, handler).get('/login', handler)
    }, { middleware: ['auth'] })
  },
  'an option middleware that every route of the plugin has anyway': (app) => {
    app.useMiddleware('web').register(secretRoute, { middleware: 'auth' })
  }
}

for (const [subject, declare] of Object.entries(soundApps)) {
  test(`${subject} gets no warning`, async (t) => {
    t.strictSame((await boot(t, declare)).messages, [])
    t.strictSame((await boot(t, declare, { disabled: true })).messages, [], 'nor with disabled')
  })
}
