'use strict'

// Which middleware a route gets, and in which order.

const { test } = require('tap')
const middlewarePlugin = require('fastify-defer/middleware')
const vectors = require('../fixtures/middleware-order.json')
const { call, middlewareApp } = require('../helpers/app')
const { fetchFrom } = require('../helpers/layers')

function note (request, text) {
  request.raw.trail ??= []
  request.raw.trail.push(text)
}

/** Aliases for layers that note their name and parameters on the request. */
function noting (...names) {
  const layerFor = (name) => (request, _reply, next, ...params) => {
    note(request, params.length > 0 ? `${name}:${params}` : name)
    return next()
  }
  return Object.fromEntries(names.map((name) => [name, layerFor(name)]))
}

/** A handler that answers with those notes. */
async function trail (request) {
  return request.raw.trail ?? []
}

async function trailOf (app, url) {
  const response = await call(app, url)
  return response.json()
}

test("middleware runs in Laravel's order for each of the recorded cases", async (t) => {
  t.equal(vectors.cases.length, 100)
  for (const { groups, priority, middleware, withoutMiddleware, expected } of vectors.cases) {
    const app = await middlewareApp(t, { aliases: noting(...vectors.aliases), groups, priority })
    app.get('/', { config: { middleware, withoutMiddleware } }, trail)
    t.strictSame(await trailOf(app), expected)
  }
})

test('global middleware comes first, then outer scopes, then the route', async (t) => {
  const app = await middlewareApp(t, {
    aliases: noting('global', 'outer', 'inner', 'route'),
    use: ['global', 'global'],
    priority: ['route:ignored', 'global']
  })
  app.register(async (child) => {
    child.get('/child', { config: { middleware: 'route', withoutMiddleware: ['global'] } }, trail)
    child.useMiddleware('inner')
  })
  app.useMiddleware(['outer'])
  app.get('/', trail)
  t.strictSame(await trailOf(app, '/child'), ['global', 'outer', 'inner', 'route'])
  t.strictSame(await trailOf(app, '/'), ['global', 'outer'])
})

test('names and parameters are trimmed, and split at the first colon', async (t) => {
  const app = await middlewareApp(t, { aliases: noting('a', 'b'), groups: { web: ['b'] } })
  const config = { middleware: [' a : x , y:z ', ' web ', 'a:x,y:z', 'b:1'], withoutMiddleware: ['b: 1'] }
  app.get('/', { config }, trail)
  t.strictSame(await trailOf(app), ['a:x,y:z', 'b'])
})

test('a middleware is the same one under any name, and a subclass ranks with its parent', async (t) => {
  class Auth {
    handle (request, _reply, next) {
      note(request, this.constructor.name)
      return next()
    }
  }
  class TokenAuth extends Auth {}

  const { a, b } = noting('a', 'b')
  const app = await middlewareApp(t, { aliases: { a, again: a, b }, priority: [Auth, 'a'] })
  app.get('/', { config: { middleware: ['a', 'again', a, 'b', TokenAuth], withoutMiddleware: b } }, trail)
  t.strictSame(await trailOf(app), ['TokenAuth', 'a'])
})

test('only and except match config.name, and a scope can exclude middleware', async (t) => {
  // The child's route lists middleware that its scope removes, and so gets a warning.
  t.capture(process, 'emitWarning')
  const app = await middlewareApp(t, { aliases: noting('only', 'except', 'all') })
  app.useMiddleware('only', { only: ['index'] })
  app.useMiddleware('except', { except: 'index' })
  app.useMiddleware('all')
  app.get('/index', { config: { name: 'index' } }, trail)
  app.get('/in', { config: { name: 'in' } }, trail)
  app.get('/unnamed', trail)
  app.register(async (child) => {
    child.withoutMiddleware(['all']).get('/child', { config: { middleware: ['all', 'all:kept'] } }, trail)
  })
  t.strictSame(await trailOf(app, '/index'), ['only', 'all'])
  t.strictSame(await trailOf(app, '/in'), ['except', 'all'])
  t.strictSame(await trailOf(app, '/unnamed'), ['except', 'all'])
  t.strictSame(await trailOf(app, '/child'), ['except', 'all:kept'])
})

test('withoutMiddleware takes middleware off only the routes that its filter chooses', async (t) => {
  const app = await middlewareApp(t, { aliases: noting('auth', 'csrf') })
  app.useMiddleware(['auth', 'csrf'])
  app.withoutMiddleware('auth', { only: 'login' })
  app.withoutMiddleware('csrf', { except: ['login', 'account'] })
  app.get('/login', { config: { name: 'login' } }, trail)
  app.get('/account', { config: { name: 'account' } }, trail)
  app.get('/unnamed', trail)
  t.throws(() => app.withoutMiddleware('auth', { onyl: 'login' }), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  t.equal((await fetchFrom(app, '/login')).body, '["csrf"]')
  t.equal((await fetchFrom(app, '/account')).body, '["auth","csrf"]')
  t.equal((await fetchFrom(app, '/unnamed')).body, '["auth"]')
})

test('an inner registration edits the inherited priority, or overrides it with a list', async (t) => {
  const app = await middlewareApp(t, { aliases: noting('a', 'b', 'c'), priority: ['a', 'b'] })
  const config = { middleware: ['b', 'c', 'a'] }
  const children = {
    '/prepended': { priority: { prepend: 'c' }, order: ['c', 'a', 'b'] },
    '/moved': { priority: { remove: 'a', append: ['c', 'a'] }, order: ['b', 'c', 'a'] },
    '/replaced': { priority: { replace: { a: 'c' } }, order: ['c', 'b', 'a'] },
    '/listed': { priority: ['a', 'c'], order: ['b', 'a', 'c'] },
    '/inherited': { priority: undefined, order: ['a', 'b', 'c'] }
  }
  for (const [path, { priority }] of Object.entries(children)) {
    app.register(async (child) => {
      await child.register(middlewarePlugin, { priority })
      child.get(path, { config }, trail)
    })
  }
  for (const [path, { order }] of Object.entries(children)) {
    t.strictSame(JSON.parse((await fetchFrom(app, path)).body), order, path)
  }
})

test('a child scope adds names and edits lists for itself alone', async (t) => {
  const aliases = noting('g1', 'g2', 'a', 'b', 'c')
  const app = await middlewareApp(t, { aliases, use: ['g1', 'g2'], groups: { web: ['a', 'b:1', 'c'], all: ['web'] } })
  const children = {
    '/edited': {
      options: {
        aliases: noting('x', 'y', 'z'),
        use: { remove: aliases.g1 },
        groups: { web: { prepend: 'x', append: ['y'], remove: ['a'], replace: { 'b: 1': 'z' } } }
      },
      order: ['g2', 'x', 'z', 'c', 'y']
    },
    '/mapped': {
      options: { use: { replace: new Map([[aliases.g2, 'c:2']]) }, groups: { all: { replace: { web: 'a' } } } },
      order: ['g1', 'c:2', 'a']
    },
    '/listed': {
      options: { use: ['a'], groups: { web: ['c'] } },
      order: ['g1', 'g2', 'a', 'c']
    },
    '/ranked': {
      options: { priority: ['c', 'a'] },
      order: ['g1', 'g2', 'c', 'a', 'b:1']
    }
  }
  for (const [url, { options }] of Object.entries(children)) {
    app.register(async (child) => {
      await child.register(middlewarePlugin, options)
      child.get(url, { config: { middleware: 'all' } }, trail)
    })
  }
  app.get('/', { config: { middleware: 'all' } }, trail)

  for (const [url, { order }] of Object.entries(children)) t.strictSame(await trailOf(app, url), order, url)
  t.strictSame(await trailOf(app), ['g1', 'g2', 'a', 'b:1', 'c'])
})

test('the option hook decides, for each scope, whether middleware sees a parsed and validated body', async (t) => {
  const bodies = []
  function noteBody (request, _reply, next) {
    bodies.push(request.body)
    return next()
  }
  const app = await middlewareApp(t, { use: [noteBody] })
  const schema = { body: { type: 'object', properties: { n: { type: 'number' } } } }
  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    app.register(async (child) => {
      await child.register(middlewarePlugin, { hook })
      child.post(`/${hook}`, { schema }, async () => '')
    })
  }
  app.post('/default', { schema }, async () => '')

  async function bodiesSeenAt (url, body) {
    await call(app, { method: 'POST', url, body })
    return bodies.splice(0)
  }
  t.strictSame(await bodiesSeenAt('/onRequest', { n: '1' }), [undefined])
  // It is the object that the validator then coerces in place.
  t.strictSame(await bodiesSeenAt('/preValidation', { n: '1' }), [{ n: 1 }])
  t.strictSame(await bodiesSeenAt('/preHandler', { n: '1' }), [{ n: 1 }])
  t.strictSame(await bodiesSeenAt('/default', { n: 'invalid' }), [{ n: 'invalid' }])
  t.strictSame(await bodiesSeenAt('/preHandler', { n: 'invalid' }), [])
})

test('the option disabled skips both handle and terminate', async (t) => {
  const global = { handle: () => t.fail('handle'), terminate: () => t.fail('terminate') }
  const app = await middlewareApp(t, { disabled: true, use: [global] })
  app.get('/', { config: { middleware: () => t.fail('route') } }, trail)
  t.strictSame(await trailOf(app), [])
})
