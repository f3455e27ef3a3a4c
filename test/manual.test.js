'use strict'

// Advice of the manual that no test of a feature covers.

const FakeTimers = require('@sinonjs/fake-timers')
const { Redis } = require('ioredis')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, buildApp, latch } = require('./helpers/app')
const { runSnippet } = require('./helpers/docs')
const { queueApp } = require('./helpers/queue')
const { needsRedis, startRedis } = require('./helpers/redis')

/** Counts the statuses of that many requests. */
async function statusesOf (app, request, count) {
  const statuses = {}
  for (let sent = 0; sent < count; sent++) {
    const { statusCode } = await app.inject(request)
    statuses[statusCode] = (statuses[statusCode] ?? 0) + 1
  }
  return statuses
}

async function assertRateLimitsStack (t, rateLimitOptions) {
  const app = await buildApp(t)
  const handler = async () => 'ok'
  // The recipe gets the real app, with these options added to those that it prints.
  const appOfRecipe = Object.create(app)
  appOfRecipe.register = (plugin, options) => {
    return app.register(plugin, plugin === middlewarePlugin ? options : { ...options, ...rateLimitOptions })
  }
  const world = { app: appOfRecipe, middlewarePlugin, handler }
  await runSnippet(t, 'docs/recipes.md', 'A strict rate limit inside a loose one', world)
  app.get('/', handler)

  const login = { method: 'POST', url: '/login' }
  t.strictSame(await statusesOf(app, login, 7), { 200: 5, 429: 2 }, 'the strict limit holds')
  t.strictSame(await statusesOf(app, '/', 95), { 200: 93, 429: 2 }, 'the logins count toward the loose limit')
  t.match((await app.inject(login)).headers['retry-after'], /^\d+$/)
  t.equal((await app.inject({ ...login, remoteAddress: '127.0.0.2' })).statusCode, 200, 'another client is let in')
}

test("the recipe's strict and loose rate limits both hold", (t) => assertRateLimitsStack(t, {}))

test("the recipe's rate limits keep separate counters on Redis", needsRedis, async (t) => {
  const { url } = await startRedis(t)
  const redis = new Redis(url)
  t.teardown(() => redis.disconnect())
  await assertRateLimitsStack(t, { redis })
})

test("the manual's guards ask for a CSRF token, a JWT and a role", async (t) => {
  const app = bareApp(t)
  await app.register(require('@fastify/cookie'))
  await app.register(require('@fastify/csrf-protection'))
  await app.register(require('@fastify/jwt'), { secret: 'test' })
  const world = { app, deferPlugin, roleOf: (request) => request.user.role, handler: async () => 'ok' }
  await runSnippet(t, 'docs/middleware.md', 'Guards', world)
  app.get('/token', async (_request, reply) => reply.generateCsrf())

  const token = await app.inject('/token')
  const csrf = { 'csrf-token': token.body, cookie: token.headers['set-cookie'].split(';')[0] }
  const signedInAs = (role) => ({ authorization: `Bearer ${app.jwt.sign({ role })}` })
  const statusWith = async (headers) => (await app.inject({ method: 'PUT', url: '/posts/1', headers })).statusCode

  t.equal(await statusWith({ ...csrf, ...signedInAs('editor') }), 200)
  t.equal(await statusWith({ ...csrf, ...signedInAs('reader') }), 403)
  t.equal(await statusWith(signedInAs('editor')), 403, 'without the CSRF token')
  t.equal(await statusWith(csrf), 401, 'without the JWT')
})

test('in the example of names and labels, a name runs once and a label every time', async (t) => {
  const app = await buildApp(t)
  const ran = []
  const search = { reindex: () => ran.push('reindex') }
  const mailer = { announce: (product) => ran.push(product) }
  await runSnippet(t, 'docs/reference.md', 'A name replaces', { app, search, mailer })

  await app.inject({ method: 'POST', url: '/products' })
  await app.drainDeferred()
  t.strictSame(ran, [1, 2, 'reindex', 3])
})

test("the manual's loop for fake timers takes a job through all its retries", async (t) => {
  const attempts = []
  function flaky (_payload, { attempt }) {
    attempts.push(attempt)
    if (attempt < 3) throw new Error('not yet')
  }
  const app = await queueApp(t, { jobs: { flaky } })
  app.post('/orders', async (request) => request.dispatch('flaky', null, { backoff: 60_000 }))

  // vitest's and jest's fake timers are built on this library.
  let clock
  const vi = {
    useFakeTimers (options) { clock = FakeTimers.install(options) },
    advanceTimersByTimeAsync: (ms) => clock.tickAsync(ms)
  }
  await runSnippet(t, 'docs/testing.md', 'Fake timers', { app, vi }).finally(() => clock.uninstall())
  t.strictSame(attempts, [1, 2, 3])
})

test('the overload 503 has only the headers of hooks that were added before the plugin', async (t) => {
  const app = bareApp(t)
  const mayEnd = latch()
  app.addHook('onRequest', async (_request, reply) => { reply.header('x-before', 'set') })
  await app.register(deferPlugin, { maxPending: 1 })
  app.addHook('onRequest', async (_request, reply) => { reply.header('x-after', 'set') })
  app.get('/', async (request) => {
    request.defer(() => mayEnd)
    return 'ok'
  })

  await app.inject('/')
  const { statusCode, headers } = await app.inject('/')
  mayEnd.open()
  t.equal(statusCode, 503)
  t.equal(headers['x-before'], 'set')
  t.equal(headers['x-after'], undefined)
})
