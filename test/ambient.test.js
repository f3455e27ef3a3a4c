'use strict'

const { AsyncLocalStorage } = require('node:async_hooks')
const { test } = require('tap')
const { fastifyRequestContext, requestContext } = require('@fastify/request-context')
const deferPlugin = require('fastify-defer')
const { dispatch } = require('fastify-defer/queue')
const { bareApp, buildApp, call, counts, latch, never, nextTurn } = require('./helpers/app')
const { listen } = require('./helpers/client')

const { defer, runWithDefer } = deferPlugin

const noScope = { code: 'FST_DEFER_NO_SCOPE', message: /ambient: true.*runWithDefer/ }

test('without a scope defer() throws and names both remedies', async (t) => {
  t.throws(() => defer(() => {}), noScope)
  const app = await buildApp(t)
  app.get('/', async () => defer(() => {}))
  t.match((await call(app)).json(), noScope)
  t.notOk(app.hasRequestDecorator('requestContext'), 'context tracking stays off')
})

test('in a listener of an upload, defer() and dispatch() say that the context was lost', async (t) => {
  const app = await buildApp(t, { ambient: true })
  await app.register(require('@fastify/multipart'))
  const messageOf = (fn) => {
    try {
      fn()
    } catch ({ code, message }) {
      return `${code}: ${message}`
    }
  }
  app.post('/', async (request) => {
    const { file } = await request.file()
    return new Promise((resolve) => {
      file.resume().on('end', () => {
        request.defer(() => {})
        resolve({ defer: messageOf(() => defer(() => {})), dispatch: messageOf(() => dispatch('work')) })
      })
    })
  })

  const body = new FormData()
  body.set('file', new Blob([Buffer.alloc(100_000)]))
  const response = await fetch(await listen(app), { method: 'POST', body })
  const messages = await response.json()
  await app.drainDeferred()

  t.match(messages.defer, /^FST_DEFER_NO_SCOPE: .*context was lost.*event listener; request\.defer\(\) works there/)
  t.match(messages.dispatch, /^FST_DEFER_NO_SCOPE: .*request\.dispatch\(\) works there/)
  t.notMatch(messages.defer, /register/)
  t.strictSame(counts(app), { completed: 1 }, 'request.defer does work there')

  await app.close()
  t.throws(() => defer(() => {}), noScope, 'once that app has closed, the advice is to turn the option on')
})

test('defer() finds its own request among concurrent ones, from callbacks and hooks too', async (t) => {
  const ran = []
  const terminate = (request) => defer(() => ran.push(`hook ${request.body.id}`))
  const app = await buildApp(t, { ambient: true, terminate })
  const allStarted = latch()
  let started = 0
  app.post('/', async (request, reply) => {
    const { id } = request.body
    started++
    if (started === 4) allStarted.open()
    await allStarted
    t.equal(defer(), request.deferred)
    t.throws(() => defer(undefined), { code: 'FST_DEFER_INVALID_ARGUMENT' })
    defer(() => defer(() => ran.push(`nested ${id}`)))
    return reply.code(id % 2 ? 500 : 200).send()
  })
  const url = await listen(app)
  const headers = { 'content-type': 'application/json' }
  await Promise.all([0, 1, 2, 3].map((id) => fetch(url, { method: 'POST', headers, body: JSON.stringify({ id }) })))
  await app.drainDeferred()
  t.strictSame(ran.sort(), ['hook 0', 'hook 2', 'nested 0', 'nested 2'])
})

test("the app's own request context is used, at whichever hook it opens", async (t) => {
  for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
    const app = bareApp(t)
    app.register(fastifyRequestContext, { hook, defaultStoreValues: { user: 'kept' } })
    app.register(deferPlugin, { ambient: true })
    let user
    app.get('/', async () => {
      defer(() => { user = requestContext.get('user') })
      return ''
    })
    await call(app)
    t.equal(user, 'kept', hook)
  }
})

test('the option ambient applies to its scope, and a child scope can switch it off', async (t) => {
  const app = await buildApp(t)
  const handler = async () => {
    defer(() => {})
    return ''
  }
  app.get('/root', handler)
  app.register(async (on) => {
    await on.register(deferPlugin, { ambient: true })
    on.get('/on', handler)
    for (const ambient of [true, false]) {
      on.register(async (child) => {
        await child.register(deferPlugin, { ambient })
        child.get(`/${ambient}`, handler)
      })
    }
  })
  const expectedStatuses = { '/root': 500, '/on': 200, '/true': 200, '/false': 500 }
  for (const [url, status] of Object.entries(expectedStatuses)) {
    const response = await call(app, url)
    t.equal(response.statusCode, status, url)
  }
})

test('runWithDefer runs the callbacks before it returns the result', async (t) => {
  const ran = []
  const result = await runWithDefer(async () => {
    await nextTurn()
    defer(async ({ outcome }) => {
      await nextTurn()
      ran.push(outcome)
      defer(() => ran.push('nested'))
    })
    ran.push('command')
    return 42
  })
  t.equal(result, 42)
  t.strictSame(ran, ['command', { ok: true, statusCode: undefined, aborted: false, error: undefined }, 'nested'])
})

test('a command that throws or does not succeed runs only its always callbacks', async (t) => {
  const error = new Error('failed')
  const ran = []
  const command = (end) => () => {
    defer(() => ran.push('plain'))
    defer(({ outcome: { ok, error } }) => ran.push({ ok, error }), null, true)
    return end()
  }
  const succeeded = (code) => code === 0
  await t.rejects(runWithDefer(command(() => { throw error })), error)
  t.equal(await runWithDefer(command(() => 1), { succeeded }), 1)
  t.strictSame(ran.splice(0), [{ ok: false, error }, { ok: false, error: undefined }])
  await runWithDefer(command(() => 0), { succeeded })
  await runWithDefer(command(() => 1), { succeeded, always: true })
  t.strictSame(ran, ['plain', { ok: true, error: undefined }, 'plain', { ok: false, error: undefined }])
})

test("a command's failures go to onError, the log or else standard error", async (t) => {
  const written = t.capture(console, 'error')
  const command = () => { defer(never, 'stuck') }
  const told = []
  await runWithDefer(command, { timeout: 1, onError: (error, details) => told.push({ code: error.code, details }) })
  t.strictSame(told.splice(0), [{ code: 'FST_DEFER_TIMEOUT', details: { name: 'stuck', request: undefined } }])
  await runWithDefer(command, { timeout: 1, log: { ...console, error: (fields) => told.push(fields.callback) } })
  t.strictSame(told, ['stuck'])
  t.strictSame(written.args(), [])
  await runWithDefer(command, { timeout: 1 })
  t.match(written.args(), [['%s', '[error]', { callback: 'stuck' }]])
})

test("a command's callbacks get a working logger by default", async (t) => {
  const written = t.capture(console, 'error')
  await runWithDefer(() => defer(({ log }) => {
    log.debug('hidden')
    log.child({ job: 1 }).info('shown')
  }))
  t.strictSame(written.args(), [['%s', '[info]', { job: 1 }, 'shown']])
})

test('a callback deferred after the command has returned still runs', async (t) => {
  const returned = latch()
  const ran = latch()
  await runWithDefer(() => { returned.then(() => defer(({ outcome }) => ran.open(outcome.ok))) })
  returned.open()
  t.equal(await ran, true)
})

test('the innermost request or command gets the callback', async (t) => {
  const app = await buildApp(t, { ambient: true })
  const ran = []
  app.get('/', async () => {
    defer(() => ran.push('request'))
    await runWithDefer(() => defer(() => ran.push('command in request')))
    defer(() => ran.push('request again'))
    ran.push('handler')
    return ''
  })
  await app.ready()
  await runWithDefer(async () => {
    defer(() => ran.push('outer command'))
    await call(app)
  })
  t.strictSame(ran, ['command in request', 'handler', 'request', 'request again', 'outer command'])
  t.strictSame(counts(app), { completed: 2 })
})

test('ambient works through another copy of @fastify/request-context', async (t) => {
  const app = bareApp(t)
  app.register(t.mockRequire('@fastify/request-context'))
  app.register(deferPlugin, { ambient: true })
  app.get('/', async () => {
    deferPlugin.defer(() => {})
    return ''
  })
  await call(app)
  t.strictSame(counts(app), { completed: 1 })
})

test('ambient leaves other stores as they are, and survives a hook that loses the context', async (t) => {
  const storage = new AsyncLocalStorage()
  const outside = AsyncLocalStorage.snapshot()
  const app = await buildApp(t, { ambient: true })
  app.addHook('onRequest', (request, _reply, done) => {
    if (request.query.lose) outside(() => storage.run('kept', done))
    else storage.run('kept', done)
  })
  app.post('/', async () => {
    deferPlugin.defer(() => {})
    return storage.getStore()
  })
  const url = await listen(app)
  for (const path of ['/', '/?lose=1']) {
    const response = await fetch(url + path, { method: 'POST', body: 'text' })
    t.equal(await response.text(), 'kept')
  }
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 2 })
})
