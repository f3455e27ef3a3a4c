'use strict'

// The client has left before the handler starts, or before it first defers.

const { finished } = require('node:stream')
const { test } = require('tap')
const { buildApp, counts, latch, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')

const { start } = transports['HTTP/1.1']

test('work that is first deferred after the wait for an outcome has ended is skipped with a warning', async (t) => {
  const app = await buildApp(t, { timeout: 1 })
  const started = latch()
  app.get('/', (request) => {
    started.open({ request })
  })
  const client = await start(app, '/')
  const { request } = await started
  const gaveUp = latch()
  const { setTimeout } = global
  t.capture(global, 'setTimeout', (fn, ms) => setTimeout(() => gaveUp.open(fn()), ms))
  await client.hangUp()
  await gaveUp
  t.strictSame(app.logs, [], 'a request without work is not logged')

  request.defer(() => {})
  await app.drainDeferred()
  t.strictSame(counts(app), { skipped: 1 })
  t.match(app.logs, [{ level: 40, err: { code: 'FST_DEFER_NO_OUTCOME' } }])
})

test('a synchronous handler that starts after the hang-up, hijacks and throws has failed', async (t) => {
  const app = await buildApp(t, { timeout: 0 })
  const started = latch()
  const left = latch()
  async function onRequest (request) {
    request.defer(() => {})
    started.open()
    await left
  }
  app.get('/', { onRequest }, (_request, reply) => {
    reply.hijack()
    throw new Error('no funds')
  })

  const client = await start(app, '/')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { skipped: 1 })
})

test('before Fastify 5.12.9, a hang-up that ends "return reply" is not taken for an answer', async (t) => {
  const app = await buildApp(t)
  const started = latch()
  const left = latch()
  const outcome = latch()
  // This gives the app's replies a prototype of their own, on which `then` can act as it did in those versions.
  app.decorateReply('unused', () => {})
  function thenOfEarlyVersions (fulfilled) {
    finished(this.raw, () => fulfilled())
  }

  app.get('/', async (request, reply) => {
    Object.defineProperty(Object.getPrototypeOf(reply), 'then', { writable: true, value: thenOfEarlyVersions })
    request.defer((context) => outcome.open(context.outcome)).always()
    left.then(() => turns(6)).then(() => reply.code(402).send())
    started.open()
    return reply
  })

  const client = await start(app, '/')
  await started
  await client.hangUp()
  left.open()
  t.match(await outcome, { ok: false, statusCode: 402 })
})
