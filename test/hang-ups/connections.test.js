'use strict'

// How a hang-up shows on HTTP/2 streams, request bodies and pipelined connections.

const { once } = require('node:events')
const http2 = require('node:http2')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, counts, latch, nextTurn } = require('../helpers/app')
const { connect, listen, transports } = require('../helpers/client')

test('pipelined requests that reach the plugin out of order are each judged once', async (t) => {
  const app = bareApp(t)
  const second = latch()
  app.addHook('onRequest', async (request) => {
    if (request.url === '/first') await second.then(nextTurn)
    else second.open()
  })
  await app.register(deferPlugin)
  app.get('/:name', async (request) => {
    request.defer(() => {})
    return request.url
  })
  const client = await connect(app)
  client.send('/first')
  client.send('/second')
  await client.received(/second/)
  await client.hangUp()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 2 })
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
  const started = latch()
  const left = latch()
  app.get('/', async (request) => {
    request.defer(() => {})
    started.open()
    await left
  })
  const client = await transports['HTTP/2'].start(app, '/')
  await started
  await client.hangUp()
  const [poll] = intervals.args().at(-1)
  poll()
  left.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('a body that can no longer be read ends the request without waiting for the timeout', async (t) => {
  const outcomes = []
  const app = await buildApp(t, { timeout: 0, terminate: (_request, _reply, { outcome }) => outcomes.push(outcome) })
  const started = latch()
  const left = latch()
  function onRequest () {
    started.open()
    return left
  }
  app.post('/', { onRequest }, async () => t.fail('the handler cannot run'))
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
  const started = latch()
  const left = latch()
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
  const allStarted = latch()
  const left = latch()
  let started = 0
  app.get('/', async (request) => {
    request.defer(() => {})
    started++
    if (started === 50) allStarted.open()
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
