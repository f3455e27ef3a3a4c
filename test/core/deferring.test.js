'use strict'

const { AsyncLocalStorage } = require('node:async_hooks')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts, latch, nextTurn } = require('../helpers/app')
const { connect, httpText, listen } = require('../helpers/client')

test('an un-awaited register serves the routes that follow it, with their config', async (t) => {
  const app = bareApp(t)
  const ran = []
  app.register(deferPlugin)
  app.get('/', { config: { defer: { always: true, terminate: () => ran.push('hook') } } }, async (request, reply) => {
    request.defer(() => ran.push('callback'))
    return reply.code(500).send()
  })
  await call(app)
  t.strictSame(ran, ['callback', 'hook'])
})

test('defer() and deferred are the collection of that request alone', async (t) => {
  const app = await buildApp(t)
  const seen = []
  app.get('/', async (request) => {
    t.equal(request.defer(), request.deferred)
    t.type(request.deferred, deferPlugin.DeferredCallbackCollection)
    seen.push(request.deferred)
    return ''
  })
  await call(app)
  await call(app)
  t.not(seen[0], seen[1])
})

test('callbacks start after the response, the onResponse hooks and the completion log line', async (t) => {
  const events = []
  const stream = { write: (line) => events.push(JSON.parse(line).msg) }
  const app = await buildApp(t, {}, { logger: { stream } })
  const finish = latch()
  app.addHook('onResponse', async () => { events.push('onResponse') })
  app.get('/', async (request, reply) => {
    request.defer(({ log, outcome }) => {
      events.push('callback')
      t.equal(log, request.log)
      t.ok(reply.raw.writableFinished)
      t.strictSame(outcome, { ok: true, statusCode: 200, aborted: false, error: undefined })
      return finish
    })
    return 'first'
  })
  app.get('/next', async () => 'second')

  const client = await connect(app)
  events.length = 0
  client.send('/')
  await client.received(/first/)
  await nextTurn()
  t.strictSame(events, ['incoming request', 'onResponse', 'request completed', 'callback'])
  client.send('/next')
  await client.received(/second/)
  t.strictSame(counts(app), { pending: 1, running: 1 }, 'the next request was served meanwhile')
  finish.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('for always, the call beats the route and the route beats the scope', async (t) => {
  const choices = [undefined, true, false]
  for (const scope of choices) {
    for (const route of choices) {
      const app = await buildApp(t, { always: scope })
      const ran = []
      app.get('/', { config: { defer: { always: route } } }, async (request) => {
        for (const always of choices) {
          t.equal(request.defer(() => ran.push(always), { always }).isAlways, always ?? route ?? scope ?? false)
        }
        throw new Error('failed')
      })
      await call(app)
      t.strictSame(ran, choices.filter((always) => always ?? route ?? scope))
    }
  }
})

test('an always callback that is replaced by a plain one does not run for a failed request', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => {
    request.defer(() => t.fail('replaced'), 'sync', true)
    request.defer(() => t.fail('not always'), 'sync')
    throw new Error('failed')
  })
  await call(app)
  t.strictSame(counts(app), { skipped: 2 })
})

test('the callbacks of one request run in order, while those of other requests run beside them', async (t) => {
  const app = await buildApp(t)
  const events = []
  const second = latch()
  app.get('/a', async (request) => {
    request.defer(() => second.then(() => events.push('a1')))
    const thenable = {
      then (resolve) {
        events.push('a2')
        resolve()
      }
    }
    request.defer(() => thenable)
    request.defer(() => events.push('a3'))
    return ''
  })
  app.get('/b', async (request) => {
    request.defer(() => {
      events.push('b')
      second.open()
    })
    return ''
  })
  await app.inject('/a')
  await call(app, '/b')
  t.strictSame(events, ['b', 'a1', 'a2', 'a3'])
})

test('nested and late callbacks run under the same outcome', async (t) => {
  for (const status of [200, 500]) {
    for (const deferredBefore of [true, false]) {
      const app = await buildApp(t)
      const ran = []
      let kept
      app.get('/', async (request, reply) => {
        kept = request
        if (deferredBefore) request.defer(() => {})
        return reply.code(status).send()
      })
      const response = await fetch(await listen(app))
      await response.text()
      await app.drainDeferred()

      kept.defer(() => ran.push('late'))
      kept.defer(({ outcome }) => {
        ran.push(outcome)
        kept.defer(() => ran.push('nested'))
        kept.defer(() => ran.push('nested always')).always()
      }).always()
      await app.drainDeferred()
      const outcome = { ok: status === 200, statusCode: status, aborted: false, error: undefined }
      t.strictSame(ran, outcome.ok ? ['late', outcome, 'nested', 'nested always'] : [outcome, 'nested always'])
      t.equal(app.deferStats().pending, 0)
    }
  }
})

test('a callback deferred in an onResponse hook runs', async (t) => {
  const app = await buildApp(t)
  app.addHook('onResponse', async (request) => { request.defer(() => {}) })
  app.get('/', async () => '')
  await call(app)
  const response = await fetch(await listen(app))
  await response.text()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 2 })
})

test('callbacks and hooks keep the async context of their own request, pipelined too', async (t) => {
  const storage = new AsyncLocalStorage()
  const seen = []
  const note = (id) => seen.push(`${id}:${storage.getStore()}`)
  const app = await buildApp(t, { terminate: (request) => note(`hook ${request.query.id}`) })
  const secondDone = latch()
  app.addHook('onRequest', (request, _reply, done) => storage.run(request.query.id, done))
  app.get('/', async (request) => {
    const { id } = request.query
    if (id === 'a') await secondDone
    request.defer(() => nextTurn().then(() => note(id)))
    storage.run(`inner ${id}`, () => request.defer(() => note(id)))
    secondDone.open()
    return `end ${id}`
  })
  const client = await connect(app)
  client.socket.write(httpText('/?id=a') + httpText('/?id=b') + httpText('/missing?id=c'))
  await client.received(/not found/)
  await app.drainDeferred()
  t.strictSame(seen.sort(), ['a:a', 'a:inner a', 'b:b', 'b:inner b', 'hook a:a', 'hook b:b', 'hook c:c'])
})

test('a handler can invoke its collection early, and nothing runs twice', async (t) => {
  const app = await buildApp(t)
  const ran = []
  app.get('/', async (request, reply) => {
    reply.code(201)
    request.defer(({ outcome }) => ran.push(outcome.statusCode))
    request.defer(async () => { throw new Error('boom') })
    await request.deferred.invoke()
    request.defer(() => ran.push('after'))
    return { ran }
  })
  t.strictSame((await call(app)).json(), { ran: [201] })
  t.strictSame(ran, [201, 'after'])
  t.strictSame(counts(app), { completed: 2, failed: 1 })
  t.equal(app.reports.length, 1)
})

test('cancelled and forgotten callbacks count as skipped, once', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => {
    const callback = request.defer(() => t.fail('cancelled'))
    callback.cancel()
    callback.cancel()
    request.defer(() => t.fail('forgotten'), 'a')
    request.defer(() => t.fail('forgotten'), 'a')
    request.defer().forget('a')
    return ''
  })
  await call(app)
  t.strictSame(counts(app), { skipped: 3 })
})
