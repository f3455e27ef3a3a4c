'use strict'

const { once } = require('node:events')
const http2 = require('node:http2')
const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, counts, latch, never, nextTurn } = require('./helpers/app')
const { connect, listen, transports } = require('./helpers/client')

const fail = () => { throw new Error('failed') }

// Each handler goes on after the client has left: [the status it would have sent, what it does, its route options].
const endings = {
  'returns a value': [200, async () => ({ done: true })],
  'returns nothing': [204, async (reply) => { reply.code(204) }],
  'returns nothing, with a failure status': [409, async (reply) => { reply.code(409) }],
  throws: [500, async () => fail()],
  'sends and returns the reply': [201, async (reply) => reply.code(201).send('made')],
  'sends later and returns the reply': [422, async (reply) => {
    setImmediate(() => reply.code(422).send('no'))
    return reply
  }],
  'returns a stream': [200, async () => Readable.from(['a', 'b'])],
  'returns a web stream': [200, async () => new ReadableStream({ pull: (controller) => controller.enqueue('a') })],
  'returns a failed Response': [502, async () => new Response('bad', { status: 502 })],
  'returns what cannot be serialized': [500, async () => ({ big: 1n }), { preSerialization: async () => { await nextTurn() } }],
  'is failed by a slow onSend hook': [500, async () => 'fine', {
    onSend: async (_request, _reply, payload) => {
      await nextTurn()
      if (payload === 'fine') fail()
    }
  }],
  'has its payload made a stream by a slow hook': [200, async () => 'fine', { onSend: () => nextTurn().then(() => new PassThrough()) }],
  'is rescued by a slow error handler': [302, async () => fail(), {
    errorHandler: async (_error, _request, reply) => {
      await nextTurn()
      return reply.code(302).send()
    }
  }],
  'has an error handler that returns nothing': [418, async () => fail(), {
    errorHandler: async (_error, _request, reply) => {
      await nextTurn()
      reply.code(418)
    }
  }],
  'hijacks and writes a failure': [500, async (reply) => { reply.hijack().raw.writeHead(500).end() }],
  'hijacks and writes nothing': [200, async (reply) => { reply.hijack() }],
  'ends the raw response': [200, async (reply) => {
    reply.raw.end()
    await never()
  }]
}

for (const [transport, { start, server }] of Object.entries(transports)) {
  for (const method of ['GET', 'POST']) {
    test(`a client that leaves a ${method} over ${transport} changes nothing`, async (t) => {
      for (const [ending, [statusCode, finish, routeOptions]] of Object.entries(endings)) {
        // The second way has no trace of the request until after the hang-up.
        for (const defersEarly of [true, false]) {
          const app = await buildApp(t, {}, server)
          const [started, left] = [latch(), latch()]
          const ran = []
          const deferBoth = (request) => {
            request.defer(() => ran.push('plain'))
            request.defer(({ outcome: { ok, statusCode, aborted } }) => ran.push({ ok, statusCode, aborted })).always()
          }
          app.get('/blocker', async () => left.then(() => ''))
          app.route({
            method,
            url: '/',
            ...routeOptions,
            async handler (request, reply) {
              if (defersEarly) deferBoth(request)
              started.open()
              await left
              if (!defersEarly) deferBoth(request)
              return finish(reply)
            }
          })

          const client = await start(app, '/', method)
          await started
          await client.hangUp()
          await nextTurn()
          await nextTurn()
          t.strictSame(ran, [], 'nothing runs while the handler does')
          left.open()
          await app.drainDeferred()
          const outcome = { ok: statusCode < 400, statusCode, aborted: true }
          t.strictSame(ran, outcome.ok ? ['plain', outcome] : [outcome], `the handler ${ending}`)
          await app.close()
        }
      }
    })
  }

  test(`over ${transport}, a client that leaves before our first hook changes nothing`, async (t) => {
    const app = bareApp(t, server)
    const [started, left] = [latch(), latch()]
    const ran = []
    app.addHook('onRequest', async (request) => {
      if (request.url === '/blocker') return left
      request.defer(() => ran.push('before'))
      started.open()
      await left
    })
    await app.register(deferPlugin)
    app.get('/', async (request) => { request.defer(({ outcome }) => ran.push(outcome.aborted)) })
    const client = await start(app, '/')
    await started
    await client.hangUp()
    left.open()
    await app.drainDeferred()
    t.strictSame(ran, ['before', true])
  })

  test(`over ${transport}, a request with no outcome counts as failed until one arrives`, async (t) => {
    const app = await buildApp(t, { timeout: 5 }, server)
    const started = latch()
    const ran = []
    app.get('/blocker', never)
    app.get('/', (request, reply) => {
      request.defer(() => ran.push('plain'))
      request.defer(({ outcome }) => ran.push([outcome.ok, outcome.aborted, outcome.error.code])).always()
      started.open({ request, reply })
    })
    const client = await start(app, '/')
    const { request, reply } = await started
    await client.hangUp()
    await app.drainDeferred()
    t.strictSame(ran.splice(0), [[false, true, 'FST_DEFER_NO_OUTCOME']])
    t.match(app.logs, { length: 1, 0: { level: 40, err: { code: 'FST_DEFER_NO_OUTCOME' } } })

    request.defer(() => ran.push('still failed'))
    await app.drainDeferred()
    reply.send('at last')
    request.defer(() => ran.push('follows the outcome'))
    await app.drainDeferred()
    t.strictSame(ran, ['follows the outcome'])
    t.strictSame(counts(app), { completed: 2, skipped: 2 })
  })
}

test('a reset HEAD request over HTTP/2 is judged by its handler', async (t) => {
  const app = await buildApp(t, {}, { http2: true })
  const [started, left] = [latch(), latch()]
  const outcomes = []
  app.get('/', async (request, reply) => {
    request.defer(({ outcome }) => outcomes.push(outcome)).always()
    started.open()
    await left
    reply.code(409)
  })
  const client = await transports['HTTP/2'].start(app, '/', 'HEAD')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.match(outcomes, [{ ok: false, statusCode: 409, aborted: true }])
})

test('an HTTP/2 client that goes away during a write, which leaves the stream in limbo, loses nothing', async (t) => {
  const app = await buildApp(t, {}, { http2: true })
  let started
  app.get('/:turns', async (request) => {
    request.defer(() => {})
    started.open()
    for (let turn = 0; turn < request.params.turns; turn++) await nextTurn()
    return 'made'
  })
  const url = await listen(app)
  for (let round = 0; round < 4; round++) {
    started = latch()
    const session = http2.connect(url)
    for (const turns of [round, round + 1, 0]) session.request({ ':path': `/${turns}` }).resume().end()
    await started
    session.destroy()
    await once(session, 'close')
  }
  await app.drainDeferred()
  await app.close()
  t.strictSame(counts(app), { completed: 12 })
})

test('polling leaves an HTTP/2 stream that is still open alone', async (t) => {
  const app = await buildApp(t, {}, { http2: true })
  const intervals = t.capture(global, 'setInterval', setInterval)
  const outcome = latch()
  app.get('/', async (request) => {
    request.defer((context) => outcome.open(context.outcome))
    const [poll] = intervals.args().at(-1)
    poll()
    return 'made'
  })
  await transports['HTTP/2'].start(app, '/')
  t.match(await outcome, { ok: true, aborted: false })
})

test('an HTTP/2 reset that both the poll and the close event see is one hang-up', async (t) => {
  const app = await buildApp(t, {}, { http2: true })
  const intervals = t.capture(global, 'setInterval', setInterval)
  const [started, left] = [latch(), latch()]
  app.get('/', async (request) => started.open(request.defer(() => {})) ?? left)
  const client = await transports['HTTP/2'].start(app, '/')
  await started.then(client.hangUp)
  const [poll] = intervals.args().at(-1)
  left.open(poll())
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('a handler that ends between the loss of the socket and its close event is judged at once', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => {
    request.defer(() => {})
    request.socket.destroy()
  })
  const client = await connect(app)
  client.send('/')
  await client.closed
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('a body that can no longer be read ends the request without waiting for the timeout', async (t) => {
  const outcomes = []
  const app = await buildApp(t, { timeout: 0, terminate: (_request, _reply, { outcome }) => outcomes.push(outcome) })
  const [started, left] = [latch(), latch()]
  app.post('/', { onRequest: () => started.open() ?? left }, async () => t.fail('the handler cannot run'))
  const client = await connect(app)
  client.send('/', 'POST')
  await started
  await client.hangUp()
  await nextTurn()
  left.open()
  await app.drainDeferred()
  t.match(outcomes, [{ ok: false, aborted: true, error: { code: 'FST_DEFER_NO_OUTCOME' } }])
})

test('reading the body after an answer to a client that has left changes nothing', async (t) => {
  const app = await buildApp(t)
  const [started, left] = [latch(), latch()]
  async function onRequest (request, reply) {
    request.defer(() => {})
    started.open()
    await left
    reply.code(202).send()
    request.raw.on('data', () => {})
  }
  app.post('/', { onRequest }, () => t.fail('answered already'))
  const client = await connect(app)
  client.send('/', 'POST')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('a client that leaves in mid-upload gets the 400 of the body parser', async (t) => {
  const outcome = latch()
  const app = await buildApp(t, { terminate: (_request, _reply, context) => outcome.open(context.outcome) })
  const started = latch()
  app.post('/', { onRequest: async () => started.open() }, async () => t.fail('the handler cannot run'))
  const client = await connect(app)
  client.socket.write('POST / HTTP/1.1\r\nhost: test\r\ncontent-type: application/json\r\ncontent-length: 99\r\n\r\n{')
  await started
  await client.hangUp()
  t.match(await outcome, { ok: false, statusCode: 400, aborted: true })
})

test('many pipelined requests share one listener on the socket', async (t) => {
  const app = await buildApp(t)
  const [allStarted, left] = [latch(), latch()]
  let started = 0
  app.get('/', async (request) => {
    request.defer(() => {})
    if (++started === 50) allStarted.open()
    await left
  })
  const client = await connect(app)
  const before = client.peer.listenerCount('close')
  for (let i = 0; i < 50; i++) client.send('/')
  await allStarted
  t.equal(client.peer.listenerCount('close') - before, 2, 'one of Node and one of ours')
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 50 })
})
