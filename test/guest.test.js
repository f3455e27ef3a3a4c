'use strict'

// What an app must not notice of the plugin, and what it must be told.

const { AsyncLocalStorage } = require('node:async_hooks')
const { join } = require('node:path')
const { finished, PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const { buildSync } = require('esbuild')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts, latch, never, nextTurn, turns } = require('./helpers/app')
const { startNode } = require('./helpers/child')
const { connect, listen, transports } = require('./helpers/client')
const { needs } = require('./helpers/fastify')
const { answerOf, everyHolder } = require('./helpers/holders')

for (const [holder, options, build] of everyHolder) {
  test(`while ${holder} holds it, the first response wins`, options, async (t) => {
    const app = await build(t)
    const afterwards = {
      returns: () => ({ secret: 1 }),
      throws: () => { throw new Error('late') },
      sends: (reply) => { reply.code(200).header('x-late', 'yes').send({ secret: 1 }) },
      redirects: (reply) => { reply.redirect('/elsewhere') },
      hijacks: (reply) => { reply.request.signal?.throwIfAborted(); reply.hijack().raw.end('secret') },
      'writes-a-head': (reply) => { t.throws(() => reply.raw.writeHead(200), { code: 'ERR_HTTP_HEADERS_SENT' }) },
      'sets-a-status': (reply) => { reply.raw.statusCode = 200 },
      'checks-sent': (reply) => { if (!reply.sent) t.fail('the guarded code ran') }
    }
    for (const [name, act] of Object.entries(afterwards)) {
      app.get(`/sync/${name}`, (_request, reply) => reply.code(403).send('no') && act(reply))
      app.get(`/async/${name}`, async (_request, reply) => {
        await reply.code(403).send('no')
        return act(reply)
      })
    }
    for (const name of Object.keys(afterwards)) {
      for (const kind of ['sync', 'async']) t.strictSame(await answerOf(app, `/${kind}/${name}`), [403, 'no', null], `${kind} ${name}`)
    }
  })

  test(`while ${holder} holds it, a response keeps its cookies and trailers, and listeners reach it`, options, async (t) => {
    const app = await build(t)
    const closed = latch()
    app.get('/', (_request, reply) => {
      reply.header('set-cookie', ['a=1', 'b=2']).trailer('x-first', async () => 'yes').send('body')
      reply.header('set-cookie', 'late=3').trailer('x-late', async () => 'yes')
      reply.raw.once('close', closed.open).noted = true
    })
    const { headers, trailers, raw } = await app.inject('/')
    t.strictSame([headers['set-cookie'], trailers, raw.res.noted], [['a=1', 'b=2'], { 'x-first': 'yes' }, true])
    await closed
  })

  test(`after ${holder} has held it, a response goes on winning, and await reply waits for its stream`, options, async (t) => {
    const app = await build(t)
    const [inHook, failed, cleanedUp] = [latch(), latch(), latch()]
    const onSend = (_request, _reply, payload) => inHook.open() ?? failed.then(nextTurn).then(() => payload)
    app.get('/hook', { onSend }, async (_request, reply) => {
      reply.code(202).send('ok')
      await inHook
      failed.open()
      throw new Error('late')
    })
    app.get('/stream', async (_request, reply) => {
      const stream = Readable.from(['a', 'b'])
      await reply.send(stream)
      cleanedUp.open(stream.readableEnded)
    })
    t.strictSame(await answerOf(app, '/hook'), [202, 'ok', null])
    t.strictSame([await answerOf(app, '/stream'), await cleanedUp], [[200, 'ab', null], true])
  })
}

test('of two responses on their way through a slow hook, the first is held and the second released', async (t) => {
  const app = bareApp(t)
  app.addHook('onSend', (_request, _reply, payload) => nextTurn().then(() => payload))
  await app.register(deferPlugin, { inline: true, terminate: () => turns(3) })
  const second = new PassThrough()
  app.get('/', (_request, reply) => { reply.send('first').send(second) })
  app.get('/same', async (_request, reply) => {
    const stream = Readable.from(['once'])
    return reply.send(stream) && stream
  })
  t.strictSame([await answerOf(app), second.destroyed], [[200, 'first', null], true])
  t.strictSame(await answerOf(app, '/same'), [200, 'once', null])
})

test('handlerTimeout still strikes in a slow hook after a held response', needs.handlerTimeout, async (t) => {
  const app = await buildApp(t, { inline: true, terminate () {} })
  app.get('/', { handlerTimeout: 100, onSend: async (_request, reply) => reply.statusCode === 200 ? never() : undefined }, async () => 'body')
  t.match(await answerOf(app), [503, /FST_ERR_HANDLER_TIMEOUT/])
})

test('another app in the process is not affected', async (t) => {
  await (await buildApp(t)).ready()
  const other = bareApp(t).setErrorHandler((_error, _request, reply) => reply.redirect('/login'))
  other.get('/', async () => { throw new Error('who?') })
  t.strictSame(await answerOf(other), [302, '', '/login'])
})

test("a not-found handler in the plugin's scope also serves routes outside it", async (t) => {
  const app = bareApp(t)
  app.register(async (scope) => {
    await scope.register(deferPlugin)
    scope.setNotFoundHandler(async (request) => request.query.fail ? Promise.reject(new Error('failed')) : { found: false })
    scope.addHook('preSerialization', async () => {})
  })
  app.get('/outside', (_request, reply) => reply.callNotFound())
  t.strictSame([(await app.inject('/missing')).body, (await app.inject('/outside')).body], ['{"found":false}', '{"found":false}'])
  t.equal((await app.inject('/outside?fail=1')).statusCode, 500)
})

test('a handler keeps its name, and a thenable that it returns is asked once', async (t) => {
  const app = await buildApp(t)
  let asked = 0
  app.get('/', function list (request) { return { then: (resolve) => resolve(`${request.routeOptions.handler.name} ${++asked}`) } })
  t.strictSame([(await call(app)).body, asked], ['bound list 1', 1])
})

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  const { start, server } = transports[transport]

  test(`over ${transport}, the verdict follows what the client was sent`, async (t) => {
    const app = await buildApp(t, {}, server)
    const handlers = {
      'throws-after': [true, (reply) => { reply.send('ok'); reply.request.defer(() => {}); throw new Error('late') }],
      'fails-after': [true, (reply) => { reply.send('ok').code(500) }],
      'succeeds-after': [false, (reply) => { reply.code(500).send('no').code(200) }]
    }
    let verdict
    app.get('/:name', (request, reply) => {
      nextTurn().then(() => request.defer(({ outcome }) => verdict.open(outcome.ok)).always())
      handlers[request.params.name][1](reply)
    })
    for (const [name, [ok]] of Object.entries(handlers)) {
      verdict = latch()
      await start(app, `/${name}`)
      t.equal(await verdict, ok, name)
    }
    await app.drainDeferred()
    t.strictSame(counts(app), { completed: 4 })
  })
}

test('an error that goes out as a success is ok only if the error handler chose that status', async (t) => {
  const cases = {
    'sets nothing': [undefined, (reply) => reply.send('oops'), 200, false],
    "leaves the handler's status": [201, (reply) => reply.send('oops'), 201, false],
    'sets a status too late': [undefined, (reply) => reply.send('oops').code(200), 200, false],
    'says 200': [undefined, (reply) => reply.code(200).send('fine'), 200, true],
    "repeats the handler's status": [201, (reply) => reply.code(201).send('fine'), 201, true],
    'sends a Response': [undefined, (reply) => reply.send(new Response('fine')), 200, true],
    redirects: [undefined, (reply) => reply.redirect('/login'), 302, true]
  }
  for (const inline of [false, true]) {
    for (const [name, [before, render, statusCode, ok]] of Object.entries(cases)) {
      const app = await buildApp(t, { inline })
      const outcomes = []
      app.setErrorHandler((_error, _request, reply) => { render(reply) })
      app.get('/', async (request, reply) => {
        request.defer(({ outcome }) => outcomes.push([outcome.statusCode, outcome.ok])).always()
        if (before !== undefined) reply.code(before)
        throw new Error('failed')
      })
      t.strictSame([(await call(app)).statusCode, outcomes], [statusCode, [[statusCode, ok]]], `one that ${name}`)
    }
  }
})

for (const method of ['GET', 'POST']) {
  test(`after a hang-up on a ${method}, return reply waits for the status that a timer sends`, async (t) => {
    for (const leavesFirst of [false, true]) {
      const app = await buildApp(t)
      const [started, left] = [latch(), latch()]
      const ran = []
      app.all('/', async (request, reply) => {
        request.defer(() => ran.push('receipt'))
        request.defer(({ outcome }) => ran.push(outcome.statusCode)).always()
        left.then(() => turns(5)).then(() => reply.code(402).send())
        started.open()
        if (leavesFirst) await left
        return reply
      })
      const client = await transports['HTTP/1.1'].start(app, '/', method)
      await started
      left.open(await client.hangUp())
      await app.drainDeferred()
      t.strictSame(ran, [402])
    }
  })
}

test('after a hang-up, every way of not answering is judged without waiting for the timeout', async (t) => {
  const ways = {
    'an async not-found handler returns nothing': [410, (reply) => reply.callNotFound()],
    'an error handler that began earlier returns nothing': [418, () => Promise.reject(new Error('failed'))],
    'a slow hook has the response of a handler that returned': [500, (reply, afterHangUp) => afterHangUp().then(() => { reply.send({ slow: true }) })],
    'a slow hook has a web stream': [200, async () => new ReadableStream()]
  }
  for (const [way, [statusCode, handle]] of Object.entries(ways)) {
    const app = await buildApp(t, { timeout: 0 })
    const [waiting, left, outcome] = [latch(), latch(), latch()]
    const afterHangUp = () => waiting.open() ?? left
    app.setNotFoundHandler((_request, reply) => afterHangUp().then(() => { reply.code(410) }))
    app.get('/', {
      errorHandler: (_error, _request, reply) => afterHangUp().then(() => { reply.code(statusCode) }),
      preSerialization: () => turns(3).then(() => Promise.reject(new Error('failed'))),
      onSend: (_request, _reply, payload) => afterHangUp().then(() => payload)
    }, (request, reply) => request.defer((context) => outcome.open(context.outcome)).always() && handle(reply, afterHangUp))
    const client = await transports['HTTP/1.1'].start(app, '/')
    await waiting
    left.open(await client.hangUp().then(nextTurn))
    t.match(await outcome, { statusCode, aborted: true }, way)
  }
})

test('a hook that hijacks after the hang-up, and writes nothing, is judged by its raw status', async (t) => {
  const app = await buildApp(t, { timeout: 20 })
  const [started, left] = [latch(), latch()]
  const onRequest = (request, reply) => started.open(request.defer(() => {})) ?? left.then(() => { reply.hijack() })
  app.get('/', { onRequest }, () => t.fail('hijacked'))
  const client = await transports['HTTP/1.1'].start(app, '/')
  await started
  left.open(await client.hangUp())
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('a reply that settles when the client leaves, as before Fastify 5.12.9, is not taken for an answer', async (t) => {
  const app = await buildApp(t)
  const [started, left] = [latch(), latch()]
  const ran = []
  app.decorateReply('unused', () => {}) // gives the app a prototype of its own
  app.post('/', async (request, reply) => {
    Object.defineProperty(Object.getPrototypeOf(reply), 'then', { writable: true, value (fulfilled) { finished(this.raw, () => fulfilled()) } })
    request.defer(({ outcome }) => ran.push(outcome.statusCode)).always()
    left.then(() => turns(6)).then(() => reply.code(402).send())
    started.open()
    await reply
    await turns(2)
  })
  const client = await transports['HTTP/1.1'].start(app, '/', 'POST')
  await started
  left.open(await client.hangUp())
  await app.drainDeferred()
  t.strictSame(ran, [402])
})

test('ambient works through another copy of @fastify/request-context', async (t) => {
  const app = bareApp(t).register(t.mockRequire('@fastify/request-context')).register(deferPlugin, { ambient: true })
  app.get('/', async () => deferPlugin.defer(() => {}) && '')
  await call(app)
  t.strictSame(counts(app), { completed: 1 })
})

test('ambient leaves other stores as they are, and survives a hook that loses the context', async (t) => {
  const storage = new AsyncLocalStorage()
  const outside = AsyncLocalStorage.snapshot()
  const app = await buildApp(t, { ambient: true })
  app.addHook('onRequest', (request, _reply, done) => request.query.lose ? outside(() => storage.run('kept', done)) : storage.run('kept', done))
  app.post('/', async () => deferPlugin.defer(() => {}) && storage.getStore())
  for (const path of ['/', '/?lose=1']) t.equal(await (await fetch(await listen(app) + path, { method: 'POST', body: 'text' })).text(), 'kept')
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 2 })
})

test('pipelined requests that reach the plugin out of order are each judged once', async (t) => {
  const app = bareApp(t)
  const second = latch()
  app.addHook('onRequest', async (request) => request.url === '/first' ? second.then(nextTurn) : second.open())
  await app.register(deferPlugin)
  app.get('/:name', async (request) => request.defer(() => {}) && request.url)
  const client = await connect(app)
  client.send('/first')
  client.send('/second')
  await client.received(/second/)
  await client.hangUp()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 2 })
})

test('a response that Fastify cannot write is thrown at the caller of send', async (t) => {
  const mistakes = {
    FST_ERR_REP_INVALID_PAYLOAD_TYPE: (reply) => reply.type('text/plain').send({ an: 'object' }),
    ERR_INVALID_CHAR: (reply) => reply.header('content-disposition', 'attachment; filename=\u2603').send('file')
  }
  function handler (request, reply) {
    const { mistake, defers } = request.query
    if (defers) request.defer(({ outcome }) => statuses.push(outcome.statusCode)).always()
    try {
      mistakes[mistake](reply)
    } catch (error) {
      reply.removeHeader('content-disposition').removeHeader('content-length').code(422).send(error.code)
    }
  }
  const statuses = []
  const apps = { bare: bareApp(t), once: await buildApp(t), 'child first': bareApp(t) }
  for (const [name, app] of Object.entries(apps)) {
    await app.register(async (child) => {
      if (name === 'child first') await child.register(deferPlugin)
      child.get('/', handler).get('/passed-on', (_request, reply) => reply.callNotFound()).setNotFoundHandler(handler)
    }, { prefix: '/child' })
    if (name === 'child first') await app.register(deferPlugin)
    const url = await listen(app)
    for (const path of ['/', '/passed-on', '/unknown']) {
      for (const mistake of Object.keys(mistakes)) {
        for (const defers of name === 'bare' ? [''] : ['', '1']) {
          const response = await fetch(`${url}/child${path}?mistake=${mistake}&defers=${defers}`)
          t.strictSame([response.status, await response.text()], [422, mistake], `${name} ${path}`)
        }
      }
    }
    await app.close()
  }
  t.strictSame(statuses, Array(12).fill(422))
})

test("the app's only onSend hook is never taken for ours", async (t) => {
  const app = bareApp(t)
  const handler = (_request, reply) => reply.callNotFound()
  const onSend = async () => 'hooked'
  app.get('/outside', { onSend }, handler)
  app.register(async (child) => {
    await child.register(deferPlugin, { ambient: true })
    child.get('/inside', { onSend }, handler).setNotFoundHandler(async (request) => request.defer(() => {}) && 'plain')
  })
  for (const [url, body] of [['/outside', 'hooked'], ['/inside', 'hooked'], ['/unknown', 'plain']]) t.equal((await app.inject(url)).body, body)
})

test('a connection keeps all its room for listeners, or its lack of a limit', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => `limit ${request.socket.getMaxListeners()}.`)
  for (const [before, after] of [[10, 11], [0, 0]]) {
    const client = await connect(app)
    client.peer.setMaxListeners(before)
    client.send('/')
    t.equal(/limit (\d+)/.exec(await client.received(/limit \d+\./))[1], String(after))
  }
})

/** A plain `Fastify()`, and what is written to standard error. */
async function plainApp (t, options, serverOptions) {
  const written = t.capture(console, 'error')
  const app = Fastify({ forceCloseConnections: true, ...serverOptions })
  t.teardown(() => app.close())
  await app.register(deferPlugin, options)
  app.get('/orders/:id', async (request) => request.defer(function sendReceipt () { throw new Error('boom') }, 'receipt') && '')
  return { app, lines: () => written.args().map(([, level, fields, message]) => ({ level, message, ...fields })) }
}

test('with no logger and no onError, losses go to standard error, with their route and function', async (t) => {
  const { app, lines } = await plainApp(t, { timeout: 5 })
  const started = latch()
  app.get('/silent', (request) => { started.open(request.defer(() => {})) })
  await call(app, '/orders/42')
  t.match(lines(), { length: 1, 0: { level: '[error]', reqId: 'req-1', route: 'GET /orders/:id', function: 'sendReceipt', callback: 'receipt', err: { message: 'boom' } } })

  const client = await transports['HTTP/1.1'].start(app, '/silent')
  await started.then(client.hangUp).then(() => app.drainDeferred())
  t.match(lines(), { length: 1, 0: { level: '[warn]', route: 'GET /silent', skipped: [{ function: 'anonymous' }], err: { code: 'FST_DEFER_NO_OUTCOME' } } })
})

test('so they do in a minified bundle, and if the missing logger was given a level', async (t) => {
  const contents = `
    const app = require('fastify')().register(require('./dist'))
    app.log.level = 'debug'
    app.get('/', async (request) => request.defer(() => { throw new Error('boom') }) && '').inject('/').then(() => app.close())`
  const outfile = join(t.testdir(), 'bundle.js')
  buildSync({ stdin: { contents, resolveDir: join(__dirname, '..') }, outfile, bundle: true, minify: true, platform: 'node' })
  t.match(await startNode(t, [outfile]).exited, { code: 0, stderr: /boom.*deferred work failed/s })
})

test('onError or a logger, even a silent one, takes the place of standard error', async (t) => {
  for (const setup of [[{ onError () {} }], [{}, { logger: { level: 'silent' } }]]) {
    const { app, lines } = await plainApp(t, ...setup)
    await call(app, '/orders/42')
    t.strictSame(lines(), [])
  }
  const { app, lines } = await plainApp(t, { onError () { throw new Error('worse') } })
  await call(app, '/orders/42')
  t.match(lines(), [{ err: { message: 'worse' }, reported: { message: 'boom' }, function: 'sendReceipt' }], 'unless onError fails')
})

test('a timeout names its route and function, so that two of them differ', async (t) => {
  const app = await buildApp(t, { timeout: 1, terminate: function track () { return never() } })
  app.get('/orders/:id', async (request) => request.defer(() => never(), 'receipt') && request.defer(never) && '')
  await call(app, '/orders/42')
  t.strictSame(app.reports.map(({ error }) => error.message.split(' did not')[0]), [
    "Deferred work 'receipt' (function anonymous) of GET /orders/:id",
    'Deferred work (function never) of GET /orders/:id',
    "Deferred work 'track' (function track) of GET /orders/:id"
  ])
})

test("an invokeWhen predicate in Laravel's spelling is refused, and loses nothing", async (t) => {
  const collection = new deferPlugin.DeferredCallbackCollection()
  collection.add(() => t.fail('must not run'))
  await t.rejects(collection.invokeWhen((callback) => callback.always), { code: 'FST_DEFER_INVALID_ARGUMENT', message: /isAlways/ })
  t.equal(collection.size, 1)
  t.notOk(collection instanceof class extends deferPlugin.DeferredCallbackCollection {})
})
