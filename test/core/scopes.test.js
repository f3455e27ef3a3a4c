'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts, latch, never } = require('../helpers/app')
const { connect } = require('../helpers/client')

test('work runs as callbacks, route hooks, scope hooks from the inside out, then what hooks deferred', async (t) => {
  const ran = []
  const note = (text) => () => ran.push(text)
  const app = await buildApp(t, { terminate: [note('root 1'), note('root 2')] })
  await app.register(async (child) => {
    child.addTerminateHook(note('child 1'))
    await child.register(deferPlugin, { terminate: note('child 2') })
    await child.register(async (grandchild) => {
      const terminate = [(request) => request.defer(note('from a hook')), note('route')]
      grandchild.get('/', { config: { defer: { terminate } } }, async (request) => {
        request.defer(() => request.defer(note('nested')))
        return ''
      })
      t.equal(grandchild.addTerminateHook(note('grandchild')), grandchild)
    })
  })
  app.addTerminateHook(note('root 3'))
  await call(app)
  t.strictSame(ran, [
    'nested', 'route', 'grandchild', 'child 1', 'child 2', 'root 1', 'root 2', 'root 3', 'from a hook'
  ])
})

test("a scope's terminate hooks reach neither its parent nor its siblings", async (t) => {
  const app = await buildApp(t)
  const ran = []
  const config = {}
  for (const prefix of ['/a', '/b']) {
    app.register(async (scope) => {
      scope.addTerminateHook(function (request, reply, { outcome }) {
        t.equal(this, scope)
        ran.push({ prefix, url: request.url, statusCode: reply.statusCode, ok: outcome.ok })
      })
      scope.get('/here', async () => '')
      scope.setNotFoundHandler({ config }, async (_request, reply) => reply.code(404).send())
    }, { prefix })
  }
  app.get('/', async () => '')
  for (const url of ['/', '/a/here', '/b/here', '/a/missing', '/b/missing', '/missing']) await call(app, url)
  t.strictSame(ran, [
    { prefix: '/a', url: '/a/here', statusCode: 200, ok: true },
    { prefix: '/b', url: '/b/here', statusCode: 200, ok: true },
    { prefix: '/a', url: '/a/missing', statusCode: 404, ok: false },
    { prefix: '/b', url: '/b/missing', statusCode: 404, ok: false }
  ])
})

test('a terminate hook runs once for every kind of request', async (t) => {
  const ran = []
  const app = await buildApp(t, { terminate: (_request, _reply, { outcome }) => ran.push(outcome.statusCode) })
  const started = latch()
  const left = latch()
  app.post('/', async () => { throw new Error('failed') })
  app.get('/forwarded', (_request, reply) => reply.callNotFound())
  app.get('/slow', async () => {
    started.open()
    await left
  })
  await call(app, { method: 'POST', url: '/' })
  await call(app, { method: 'POST', url: '/', body: '{', headers: { 'content-type': 'application/json' } })
  await call(app, '/missing')
  await call(app, '/forwarded')
  const client = await connect(app)
  client.send('/slow')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(ran, [500, 400, 404, 404, 200])
})

test('terminate hooks are isolated and timed like callbacks', async (t) => {
  function broken () {
    throw new Error('boom')
  }
  const app = await buildApp(t, { timeout: 5, terminate: [broken, never, () => {}] })
  await call(app)
  t.strictSame(app.reports.map(({ name, code }) => ({ name, code })), [
    { name: 'broken', code: undefined },
    { name: 'never', code: 'FST_DEFER_TIMEOUT' }
  ])
  t.strictSame(counts(app), { failed: 1, timedOut: 1, completed: 1 })
})

test('a nested registration inherits options and overrides those it names', async (t) => {
  const app = await buildApp(t, { always: true, maxCallbacks: 1 })
  const childErrors = []
  const handler = async (request) => {
    request.defer(() => { throw new Error(request.url) })
    request.defer(() => {})
    throw new Error('failed')
  }
  app.get('/', handler)
  app.register(async (child) => {
    const onError = (error) => childErrors.push(error.message)
    await child.register(deferPlugin, { maxCallbacks: 5, always: undefined, onError })
    child.get('/child', handler)
  })
  t.equal((await call(app)).json().code, 'FST_DEFER_TOO_MANY')
  t.equal((await call(app, '/child')).json().message, 'failed')
  t.strictSame(app.reports.map(({ error }) => error.message), ['/'])
  t.strictSame(childErrors, ['/child'])
  t.strictSame(counts(app), { failed: 2, completed: 1 })
})

test('siblings can each be the outermost registration', async (t) => {
  const app = bareApp(t)
  const scopes = []
  for (const prefix of ['/a', '/b']) {
    app.register(async (scope) => {
      await scope.register(deferPlugin, { concurrency: 1 })
      scope.get('/', async (request) => {
        request.defer(() => {})
        return ''
      })
      scope.get('/forwarded', (request, reply) => {
        request.defer(() => {}).always()
        return reply.callNotFound()
      })
      scopes.push(scope)
    }, { prefix })
  }
  app.get('/', async (request) => ({ decorated: 'defer' in request }))
  t.strictSame((await app.inject('/')).json(), { decorated: false })
  await app.inject('/a/')
  await app.inject('/a/forwarded')
  await scopes[0].drainDeferred()
  t.strictSame(scopes.map(counts), [{ completed: 2 }, {}])
})

test("a parent's hook can forward a request to a not-found handler outside the plugin's scope", async (t) => {
  const app = bareApp(t)
  const terminated = latch()
  app.addHook('onRequest', (_request, reply) => { reply.callNotFound() })
  app.register(async (child) => {
    await child.register(deferPlugin, { terminate: (_request, reply) => terminated.open(reply.statusCode) })
    child.get('/', async () => '')
  })
  t.equal((await app.inject('/')).statusCode, 404)
  t.equal(await terminated, 404)
})

test('scopes that exist before the plugin is registered run everything once', async (t) => {
  const app = bareApp(t)
  const ran = []
  const handler = async (request) => {
    request.defer(() => ran.push(request.url))
    return ''
  }
  app.register(async (child) => { child.get('/plain', handler) })
  app.register(async (child) => {
    await child.register(deferPlugin, { terminate: () => ran.push('child hook') })
    child.get('/own', handler)
  })
  app.register(deferPlugin, { terminate: () => ran.push('root hook') })
  await call(app, '/plain')
  await app.inject('/own')
  await app.close()
  t.strictSame(ran, ['/plain', 'root hook', '/own', 'child hook', 'root hook'])
})

test('a route is looked at as often at boot among many scopes that register the plugin as among two', async (t) => {
  async function readsAmong (count) {
    const app = bareApp(t)
    let reads = 0
    const defer = {
      get inline () {
        reads++
        return false
      }
    }
    for (let at = 0; at < count; at++) {
      app.register(async (scope) => {
        await scope.register(deferPlugin)
        scope.get('/', { config: at === 0 ? { defer } : {} }, () => '')
      }, { prefix: `/${at}` })
    }
    await app.ready()
    return reads
  }
  t.equal(await readsAmong(40), await readsAmong(2))
})
