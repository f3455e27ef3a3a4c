'use strict'

// Fastify takes an HTTP/2 cancel for a timeout if the route has handlerTimeout, or once request.signal has been read.

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, latch, nextTurn } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')

const refusal = () => Object.assign(new Error('no'), { statusCode: 403 })

const triggers = {
  handlerTimeout: { routeOptions: { handlerTimeout: 60_000 }, onStart () {} },
  'a read of request.signal': { routeOptions: {}, onStart: (request) => request.signal }
}

/** Where the request waits until its client has cancelled, and what it does then. */
const endings = {
  'the handler returns a value': { waitsIn: 'handler', statusCode: 200, finish: () => 'made' },
  'the handler returns nothing': { waitsIn: 'handler', statusCode: 204, finish: (reply) => { reply.code(204) } },
  'the handler throws': { waitsIn: 'handler', statusCode: 403, finish: () => Promise.reject(refusal()) },
  'a hook sends an error': { waitsIn: 'preHandler', statusCode: 403, finish: (reply) => reply.send(refusal()) },
  "a hook before the plugin's sends an error": {
    waitsIn: 'onRequest',
    statusCode: 403,
    finish: (reply) => reply.send(refusal())
  },
  'an onSend hook lets the response go': { waitsIn: 'onSend', statusCode: 200, finish () {} }
}

async function outcomeAfterCancel (t, { routeOptions, onStart }, { waitsIn, finish }) {
  const waiting = latch()
  const cancelled = latch()
  const outcome = latch()

  async function waitThenFinish (request, reply) {
    onStart(request)
    waiting.open()
    await cancelled
    return finish(reply)
  }

  const app = bareApp(t, { http2: true })
  if (waitsIn !== 'handler') app.addHook(waitsIn, waitThenFinish)
  const terminate = (_request, _reply, context) => outcome.open(context.outcome)
  // With no time limit, an outcome that never comes fails the test.
  await app.register(deferPlugin, { timeout: 0, terminate })
  app.get('/', routeOptions, waitsIn === 'handler' ? waitThenFinish : async () => 'made')

  const client = await transports['HTTP/2'].start(app, '/')
  await waiting
  await client.hangUp()
  await nextTurn()
  cancelled.open()
  return outcome
}

for (const [triggerTitle, trigger] of Object.entries(triggers)) {
  test(`with ${triggerTitle}, a cancelled request is judged as soon as it ends`, needs.handlerTimeout, async (t) => {
    for (const [title, ending] of Object.entries(endings)) {
      const { statusCode } = ending
      t.match(await outcomeAfterCancel(t, trigger, ending), { ok: statusCode < 400, statusCode, aborted: true }, title)
    }
  })
}

test('over HTTP/2, handlerTimeout still answers a client that stays', needs.handlerTimeout, async (t) => {
  const outcome = latch()
  const app = bareApp(t, { http2: true })
  await app.register(deferPlugin, { terminate: (_request, _reply, context) => outcome.open(context.outcome) })
  app.get('/', { handlerTimeout: 5 }, () => outcome.then(() => 'too late'))

  const client = await transports['HTTP/2'].start(app, '/')
  t.match(await client.responded(), { ':status': 503 })
  t.match(await outcome, { ok: false, statusCode: 503, aborted: false })
})
