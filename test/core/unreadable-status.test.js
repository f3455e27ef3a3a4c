'use strict'

// .ci/bun.mjs tries the same on Bun itself.

const { Readable } = require('node:stream')
const { test } = require('tap')
const { buildApp, latch } = require('../helpers/app')
const { listen } = require('../helpers/client')

/** Hides the written head from the plugin, as Bun does. */
function hideHead (app) {
  app.server.prependListener('request', (_request, raw) => {
    raw.once('finish', () => Object.assign(raw, { _header: ' ', statusMessage: null }))
  })
}

async function outcomeOf (app, respond) {
  const outcome = latch()
  hideHead(app)
  app.get('/', (request, reply) => {
    request.defer((context) => outcome.open(context.outcome)).always()
    respond(reply)
  })
  const response = await fetch(await listen(app))
  await response.text()
  const { ok, statusCode } = await outcome
  return { ok, statusCode }
}

test('a status that cannot be read is no success', async (t) => {
  const app = await buildApp(t)
  t.strictSame(await outcomeOf(app, (reply) => reply.send('fine')), { ok: false, statusCode: 0 })
})

test('on Bun, which keeps no head, the status is noted as it is written', async (t) => {
  process.versions.bun = '1.5.0'
  t.teardown(() => { delete process.versions.bun })
  const ways = [
    { respond: (reply) => reply.code(500).send(Readable.from(['a'])), expected: { ok: false, statusCode: 500 } },
    { respond: (reply) => reply.hijack().raw.writeHead(201).end(), expected: { ok: true, statusCode: 201 } },
    { respond: (reply) => reply.code(409).send('no').code(200), expected: { ok: false, statusCode: 409 } }
  ]
  for (const { respond, expected } of ways) {
    const app = await buildApp(t)
    t.strictSame(await outcomeOf(app, respond), expected)
  }
})
