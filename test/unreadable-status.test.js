'use strict'

// .ci/bun.mjs tries the same on Bun itself.

const { Readable } = require('node:stream')
const { test } = require('tap')
const { buildApp, latch } = require('./helpers/app')
const { listen } = require('./helpers/client')

/** Hides the written head from the plugin, as Bun does. */
function hideHead (app) {
  app.server.prependListener('request', (_request, raw) => raw.once('finish', () => Object.assign(raw, { _header: ' ', statusMessage: null })))
}

async function outcomeOf (app, respond) {
  const outcome = latch()
  hideHead(app)
  app.get('/', (request, reply) => { respond(reply, request.defer((context) => outcome.open(context.outcome)).always()) })
  await (await fetch(await listen(app))).text()
  const { ok, statusCode } = await outcome
  return [ok, statusCode]
}

test('a status that cannot be read is no success', async (t) => {
  t.strictSame(await outcomeOf(await buildApp(t), (reply) => reply.send('fine')), [false, 0])
})

test('on Bun, which keeps no head, the status is noted as it is written', async (t) => {
  process.versions.bun = '1.5.0'
  t.teardown(() => { delete process.versions.bun })
  const ways = [
    [[false, 500], (reply) => reply.code(500).send(Readable.from(['a']))],
    [[true, 201], (reply) => reply.hijack().raw.writeHead(201).end()],
    [[false, 409], (reply) => reply.code(409).send('no').code(200)]
  ]
  for (const [expected, respond] of ways) {
    const app = await buildApp(t)
    t.strictSame(await outcomeOf(app, respond), expected)
  }
})
