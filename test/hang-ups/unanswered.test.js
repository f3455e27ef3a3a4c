'use strict'

// The client has left, and the answer is late or never comes.

const { finished } = require('node:stream')
const { test } = require('tap')
const { buildApp, counts, latch, nextTurn, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')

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

test('a request that first defers in a slow onSend hook, after its client has left, is judged when that hook has ended', async (t) => {
  const app = await buildApp(t)
  const [inHook, left, outcome] = [latch(), latch(), latch()]
  async function onSend (request, reply) {
    await (inHook.open() ?? left)
    request.defer((context) => outcome.open(context.outcome)).always()
    await turns(3)
    reply.code(409)
  }
  app.get('/', { onSend }, async () => 'body')
  const client = await transports['HTTP/1.1'].start(app, '/')
  left.open(await inHook.then(client.hangUp))
  t.match(await outcome, { ok: false, statusCode: 409, aborted: true })
})
