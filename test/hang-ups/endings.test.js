'use strict'

// The client has left, and the request is judged by how its handler ends.

const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, counts, latch, never, nextTurn } = require('../helpers/app')
const { connect, transports } = require('../helpers/client')

const fail = () => { throw new Error('failed') }

/** Each handler goes on with `finish` after the client has left. `statusCode` is what it would have sent. */
const endings = {
  'returns a value': { statusCode: 200, finish: async () => ({ done: true }) },
  'returns nothing': { statusCode: 204, finish: async (reply) => { reply.code(204) } },
  'returns nothing, with a failure status': { statusCode: 409, finish: async (reply) => { reply.code(409) } },
  throws: { statusCode: 500, finish: async () => fail() },
  'sends and returns the reply': { statusCode: 201, finish: async (reply) => reply.code(201).send('made') },
  'sends later and returns the reply': {
    statusCode: 422,
    async finish (reply) {
      setImmediate(() => reply.code(422).send('no'))
      return reply
    }
  },
  'returns a stream': { statusCode: 200, finish: async () => Readable.from(['a', 'b']) },
  'returns a web stream': {
    statusCode: 200,
    finish: async () => new ReadableStream({ pull: (controller) => controller.enqueue('a') })
  },
  'returns a failed Response': { statusCode: 502, finish: async () => new Response('bad', { status: 502 }) },
  'returns what cannot be serialized': {
    statusCode: 500,
    finish: async () => ({ big: 1n }),
    routeOptions: { preSerialization: async () => { await nextTurn() } }
  },
  'is failed by a slow onSend hook': {
    statusCode: 500,
    finish: async () => 'fine',
    routeOptions: {
      async onSend (_request, _reply, payload) {
        await nextTurn()
        if (payload === 'fine') fail()
      }
    }
  },
  'has its payload made a stream by a slow hook': {
    statusCode: 200,
    finish: async () => 'fine',
    routeOptions: { onSend: () => nextTurn().then(() => new PassThrough()) }
  },
  'is rescued by a slow error handler': {
    statusCode: 302,
    finish: async () => fail(),
    routeOptions: {
      async errorHandler (_error, _request, reply) {
        await nextTurn()
        return reply.code(302).send()
      }
    }
  },
  'has an error handler that returns nothing': {
    statusCode: 418,
    finish: async () => fail(),
    routeOptions: {
      async errorHandler (_error, _request, reply) {
        await nextTurn()
        reply.code(418)
      }
    }
  },
  'hijacks and writes a failure': {
    statusCode: 500,
    finish: async (reply) => { reply.hijack().raw.writeHead(500).end() }
  },
  'hijacks and writes nothing': { statusCode: 200, finish: async (reply) => { reply.hijack() } },
  'ends the raw response': {
    statusCode: 200,
    async finish (reply) {
      reply.raw.end()
      await never()
    }
  }
}

for (const [transport, { start, server }] of Object.entries(transports)) {
  for (const method of ['GET', 'POST']) {
    test(`a client that leaves a ${method} over ${transport} changes nothing`, async (t) => {
      for (const [ending, { statusCode, finish, routeOptions }] of Object.entries(endings)) {
        // A request that defers late has no work yet when its client leaves.
        for (const defersEarly of [true, false]) {
          const app = await buildApp(t, {}, server)
          const started = latch()
          const left = latch()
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
    const started = latch()
    const left = latch()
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
      request.defer(({ outcome: { ok, aborted, error } }) => ran.push({ ok, aborted, code: error.code })).always()
      started.open({ request, reply })
    })
    const client = await start(app, '/')
    const { request, reply } = await started
    await client.hangUp()
    await app.drainDeferred()
    t.strictSame(ran.splice(0), [{ ok: false, aborted: true, code: 'FST_DEFER_NO_OUTCOME' }])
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
  const started = latch()
  const left = latch()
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
