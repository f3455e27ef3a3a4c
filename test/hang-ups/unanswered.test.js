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
      const started = latch()
      const left = latch()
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
      await client.hangUp()
      left.open()
      await app.drainDeferred()
      t.strictSame(ran, [402])
    }
  })
}

test('after a hang-up, every way of not answering is judged without waiting for the timeout', async (t) => {
  const ways = {
    'an async not-found handler returns nothing': { statusCode: 410, handle: (reply) => reply.callNotFound() },
    'an error handler that began earlier returns nothing': {
      statusCode: 418,
      handle: () => Promise.reject(new Error('failed'))
    },
    'a slow hook has the response of a handler that returned': {
      statusCode: 500,
      handle: (reply, afterHangUp) => afterHangUp().then(() => { reply.send({ slow: true }) })
    },
    'a slow hook has a web stream': { statusCode: 200, handle: async () => new ReadableStream() }
  }
  for (const [way, { statusCode, handle }] of Object.entries(ways)) {
    const app = await buildApp(t, { timeout: 0 })
    const waiting = latch()
    const left = latch()
    const outcome = latch()
    function afterHangUp () {
      waiting.open()
      return left
    }
    app.setNotFoundHandler((_request, reply) => afterHangUp().then(() => { reply.code(410) }))
    app.get('/', {
      errorHandler: (_error, _request, reply) => afterHangUp().then(() => { reply.code(statusCode) }),
      preSerialization: () => turns(3).then(() => Promise.reject(new Error('failed'))),
      onSend: (_request, _reply, payload) => afterHangUp().then(() => payload),
      handler (request, reply) {
        request.defer((context) => outcome.open(context.outcome)).always()
        return handle(reply, afterHangUp)
      }
    })
    const client = await transports['HTTP/1.1'].start(app, '/')
    await waiting
    await client.hangUp()
    await nextTurn()
    left.open()
    t.match(await outcome, { statusCode, aborted: true }, way)
  }
})

test('a hook that hijacks after the hang-up, and writes nothing, is judged by its raw status', async (t) => {
  const app = await buildApp(t, { timeout: 20 })
  const started = latch()
  const left = latch()
  function onRequest (request, reply) {
    request.defer(() => {})
    started.open()
    return left.then(() => { reply.hijack() })
  }
  app.get('/', { onRequest }, () => t.fail('hijacked'))
  const client = await transports['HTTP/1.1'].start(app, '/')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('a reply that settles when the client leaves, as before Fastify 5.12.9, is not taken for an answer', async (t) => {
  const app = await buildApp(t)
  const started = latch()
  const left = latch()
  const ran = []
  function thenOfOlderFastify (fulfilled) {
    finished(this.raw, () => fulfilled())
  }
  // A decorator gives the app's replies a prototype of their own.
  app.decorateReply('unused', () => {})
  app.post('/', async (request, reply) => {
    Object.defineProperty(Object.getPrototypeOf(reply), 'then', { writable: true, value: thenOfOlderFastify })
    request.defer(({ outcome }) => ran.push(outcome.statusCode)).always()
    left.then(() => turns(6)).then(() => reply.code(402).send())
    started.open()
    await reply
    await turns(2)
  })
  const client = await transports['HTTP/1.1'].start(app, '/', 'POST')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(ran, [402])
})

test('a request that first defers in a slow onSend hook, after a hang-up, is judged when the hook ends', async (t) => {
  const app = await buildApp(t)
  const inHook = latch()
  const left = latch()
  const outcome = latch()
  async function onSend (request, reply) {
    inHook.open()
    await left
    request.defer((context) => outcome.open(context.outcome)).always()
    await turns(3)
    reply.code(409)
  }
  app.get('/', { onSend }, async () => 'body')
  const client = await transports['HTTP/1.1'].start(app, '/')
  await inHook
  await client.hangUp()
  left.open()
  t.match(await outcome, { ok: false, statusCode: 409, aborted: true })
})
