'use strict'

// The handler has hijacked the reply, and its client leaves before anything is written.

const { test } = require('tap')
const { buildApp, counts, latch, never, turns } = require('../helpers/app')
const { connect, transports } = require('../helpers/client')

const failure = new Error('no funds')

/** Each handler gets the hijacked reply, and a promise that resolves once the client has left. */
const handlers = {
  'returns afterwards': { expected: { ok: true, statusCode: 200 }, handle: (_reply, left) => left },
  'throws afterwards': {
    expected: { ok: false, error: failure },
    handle: (_reply, left) => left.then(() => { throw failure })
  },
  'has thrown already': { expected: { ok: false, error: failure }, handle: () => Promise.reject(failure) },
  'has thrown synchronously': { expected: { ok: false, error: failure }, handle () { throw failure } },
  'writes a 500 afterwards': {
    expected: { ok: false, statusCode: 500 },
    handle: (reply, left) => left.then(() => { reply.raw.writeHead(500).end() })
  },
  'writes a 502 from a callback': {
    expected: { ok: false, statusCode: 502 },
    handle (reply, left) {
      left.then(() => {
        reply.raw.statusCode = 502
        reply.raw.end()
      })
    }
  },
  'writes a 201 from a callback': {
    expected: { ok: true, statusCode: 201 },
    handle (reply, left) { left.then(() => reply.raw.writeHead(201)) }
  }
}

for (const [transport, { start, server }] of Object.entries(transports)) {
  test(`over ${transport}, a hijacked reply with nothing written is judged by how its handler ends`, async (t) => {
    for (const [title, { expected, handle }] of Object.entries(handlers)) {
      const app = await buildApp(t, { timeout: 0 }, server)
      const started = latch()
      const left = latch()
      const outcome = latch()
      app.get('/blocker', () => left.then(() => ''))
      app.get('/', (request, reply) => {
        request.defer(() => {})
        request.defer((context) => outcome.open(context.outcome)).always()
        started.open()
        return handle(reply.hijack(), left)
      })

      const client = await start(app, '/')
      await started
      await client.hangUp()
      await turns(3)
      left.open()

      t.match(await outcome, { ...expected, aborted: true }, `a handler that ${title}`)
      await app.drainDeferred()
      t.strictSame(counts(app), expected.ok ? { completed: 2 } : { completed: 1, skipped: 1 })
    }
  })
}

test('a handler that hijacks after the hang-up, and then throws, has failed', async (t) => {
  const app = await buildApp(t, { timeout: 0 })
  const started = latch()
  const left = latch()
  app.get('/', async (request, reply) => {
    request.defer(() => {})
    started.open()
    await left
    reply.hijack()
    throw failure
  })

  const client = await transports['HTTP/1.1'].start(app, '/')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { skipped: 1 })
})

test('a hijacked handler that is still at work when timeout is up has failed, and that is logged', async (t) => {
  const app = await buildApp(t, { timeout: 5 })
  const started = latch()
  app.get('/', async (request, reply) => {
    request.defer(() => {})
    reply.hijack()
    started.open()
    await never()
  })

  const client = await transports['HTTP/1.1'].start(app, '/')
  await started
  await client.hangUp()
  await app.drainDeferred()
  t.strictSame(counts(app), { skipped: 1 })
  t.match(app.logs, [{ err: { code: 'FST_DEFER_NO_OUTCOME' } }])
})

test('a handler that has written its head straight to the socket is judged when that closes', async (t) => {
  const app = await buildApp(t, { timeout: 0 })
  app.get('/', (request, reply) => {
    request.defer(() => {})
    reply.hijack()
    request.socket.write('HTTP/1.1 200 OK\r\n\r\n')
  })

  const client = await connect(app)
  client.send('/')
  await client.received(/200 OK/)
  await client.hangUp()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})
