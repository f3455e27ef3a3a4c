'use strict'

const { once } = require('node:events')
const { PassThrough } = require('node:stream')
const { pipeline } = require('node:stream/promises')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, counts, latch, never, nextTurn } = require('../helpers/app')
const { connect, listen, transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')

/** Payloads that a test can write to, end and break. */
const sources = {
  stream () {
    const payload = new PassThrough()
    return {
      payload,
      write: (text) => payload.write(text),
      end: () => payload.end(),
      fail: (error) => payload.destroy(error)
    }
  },
  'web stream' () {
    let controller
    const payload = new ReadableStream({ start (given) { controller = given } })
    return {
      payload,
      write: (text) => controller.enqueue(Buffer.from(text)),
      end: () => controller.close(),
      fail: (error) => controller.error(error)
    }
  },
  Response () {
    const source = sources['web stream']()
    return { ...source, payload: new Response(source.payload) }
  }
}

/** Starts a request whose handler does `respond`, and returns its client and the promise of its outcome. */
async function startRequest (t, transport, respond, method = 'GET') {
  const { start, server } = transports[transport]
  const app = await buildApp(t, {}, server)
  const started = latch()
  const outcome = latch()
  app.all('/', (request, reply) => {
    request.defer((context) => outcome.open(context.outcome)).always()
    respond(reply)
    started.open()
  })
  const client = await start(app, '/', method)
  await started
  return { app, client, outcome }
}

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  test(`over ${transport}, a plain response is ok`, async (t) => {
    const { outcome } = await startRequest(t, transport, (reply) => reply.send(Buffer.alloc(200_000)))
    t.strictSame(await outcome, { ok: true, statusCode: 200, aborted: false, error: undefined })
  })

  for (const [kind, makeSource] of Object.entries(sources)) {
    test(`over ${transport}, a ${kind} is judged by who ended it`, async (t) => {
      const error = new Error('disk failed')
      const cases = {
        'it ends': {
          headersFirst: true,
          act: (source) => source.end(),
          expected: { ok: true, statusCode: 200, aborted: false, error: undefined }
        },
        'the client leaves in the middle': {
          headersFirst: true,
          act: (_source, client) => client.hangUp(),
          expected: { ok: true, statusCode: 200, aborted: true, error: undefined }
        },
        'the client leaves before the headers': {
          headersFirst: false,
          act: (_source, client) => client.hangUp(),
          expected: { ok: true, statusCode: 200, aborted: true, error: undefined }
        },
        'it fails after the headers': {
          headersFirst: true,
          act: (source) => source.fail(error),
          expected: { ok: false, statusCode: 200, aborted: false, error }
        },
        'it fails before the headers': {
          headersFirst: false,
          act: (source) => source.fail(error),
          expected: { ok: false, statusCode: 500, aborted: false, error }
        }
      }
      for (const [name, { headersFirst, act, expected }] of Object.entries(cases)) {
        const source = makeSource()
        const { app, client, outcome } = await startRequest(t, transport, (reply) => reply.send(source.payload), 'POST')
        if (headersFirst) {
          source.write('chunk')
          await client.responded()
        }
        t.strictSame(counts(app), {}, 'nothing runs while it streams')
        await act(source, client)
        t.strictSame(await outcome, expected, name)
      }
    })
  }

  test(`over ${transport}, a stream that is destroyed without an error is broken`, async (t) => {
    const source = sources.stream()
    source.write('chunk')
    const { client, outcome } = await startRequest(t, transport, (reply) => reply.send(source.payload))
    await client.responded()
    source.fail()
    t.match(await outcome, { ok: false, statusCode: 200, error: { code: 'FST_DEFER_RESPONSE_BROKEN' } })
  })

  test(`over ${transport}, a hijacked reply is judged by its raw status when it ends or closes`, async (t) => {
    for (const statusCode of [200, 503]) {
      const ended = await startRequest(t, transport, (reply) => reply.hijack().raw.writeHead(statusCode).end())
      t.strictSame(await ended.outcome, { ok: statusCode === 200, statusCode, aborted: false, error: undefined })
    }
    for (const hijack of [true, false]) {
      const { app, client, outcome } = await startRequest(t, transport, (reply) => {
        if (hijack) reply.hijack()
        reply.raw.write('data: event\n\n')
      })
      await client.responded()
      t.strictSame(counts(app), {})
      await client.hangUp()
      t.strictSame(await outcome, { ok: true, statusCode: 200, aborted: true, error: undefined })
    }
  })

  test(`over ${transport}, a raw response that the server destroys is not ok, hijacked or not`, async (t) => {
    const { start, server } = transports[transport]
    const error = new Error('disk failed')
    const cases = [
      { hijack: true, defersFirst: true },
      { hijack: true, defersFirst: false },
      { hijack: false, defersFirst: true },
      { hijack: false, defersFirst: false }
    ]
    for (const { hijack, defersFirst } of cases) {
      const app = await buildApp(t, {}, server)
      const received = latch()
      const outcome = latch()
      async function * rows () {
        yield 'first'
        await received
        throw error
      }
      app.get('/', async (request, reply) => {
        const deferIt = () => request.defer((context) => outcome.open(context.outcome)).always()
        if (hijack) reply.hijack()
        if (defersFirst) deferIt()
        try {
          await pipeline(rows(), reply.raw)
        } catch {
          if (!defersFirst) await nextTurn().then(deferIt)
        }
      })
      const client = await start(app, '/')
      await client.responded()
      received.open()
      t.strictSame(await outcome, { ok: false, statusCode: 200, aborted: false, error })
    }
    const { outcome } = await startRequest(t, transport, (reply) => reply.raw.destroy())
    t.match(await outcome, { ok: false, error: { code: 'FST_DEFER_RESPONSE_BROKEN' } }, 'also before its head')
  })

  test(`over ${transport}, hooks that come before ours lose nothing`, async (t) => {
    const { start, server } = transports[transport]
    const earlierHooks = {
      'onResponse throws': { statusCode: 200, onResponse: async () => { throw new Error('broken hook') } },
      'onResponse never ends': { statusCode: 200, onResponse: never },
      'onRequest replies': { statusCode: 401, onRequest: async (_request, reply) => reply.code(401).send() },
      'onRequest throws': { statusCode: 500, onRequest: async () => { throw new Error('no') } },
      'onRequest hijacks': {
        statusCode: 202,
        onRequest: async (_request, reply) => { reply.hijack().raw.writeHead(202).end() }
      }
    }
    for (const [name, { statusCode, onRequest, onResponse }] of Object.entries(earlierHooks)) {
      const app = bareApp(t, server)
      const ran = []
      app.addHook('onRequest', async (request) => {
        request.defer(({ outcome }) => ran.push(outcome.statusCode)).always()
      })
      if (onRequest) app.addHook('onRequest', onRequest)
      if (onResponse) app.addHook('onResponse', onResponse)
      await app.register(deferPlugin, { terminate: () => ran.push('hook') })
      app.get('/', async () => 'fine')
      const client = await start(app, '/')
      await client.responded()
      await app.drainDeferred()
      t.strictSame(ran, [statusCode, 'hook'], name)
    }
  })
}

test('a request that a hook before ours never passes on still gets an outcome', async (t) => {
  for (const defersFirst of [true, false]) {
    const app = bareApp(t)
    const started = latch()
    const left = latch()
    const outcome = latch()
    app.addHook('onRequest', async (request, reply) => {
      reply.hijack()
      started.open()
      if (!defersFirst) await left
      request.defer((context) => outcome.open(context.outcome)).always()
    })
    await app.register(deferPlugin, { timeout: 5 })
    const client = await connect(app)
    client.send('/')
    await started
    await client.hangUp()
    left.open()
    t.match(await outcome, { ok: false, aborted: true, error: { code: 'FST_DEFER_NO_OUTCOME' } })
  }
})

test('a callback that is first deferred after a stream broke is not run', async (t) => {
  const app = await buildApp(t)
  const source = sources.stream()
  let kept
  app.get('/', async (request) => {
    kept = request
    source.write('chunk')
    return source.payload
  })
  const client = await connect(app)
  client.send('/')
  await client.received(/chunk/)
  source.fail(new Error('disk failed'))
  await client.closed
  kept.defer(() => t.fail('the request failed'))
  await app.drainDeferred()
  t.strictSame(counts(app), { skipped: 1 })
})

test('after handlerTimeout the request has failed, whatever the handler does next', needs.handlerTimeout, async (t) => {
  const app = await buildApp(t)
  const answered = latch()
  const handlerEnded = latch()
  const ran = []
  app.get('/', { handlerTimeout: 5 }, async (request) => {
    request.defer(() => ran.push('before'))
    await once(request.signal, 'abort')
    await answered
    request.defer(() => ran.push('after'))
    request.defer(({ outcome }) => ran.push({ statusCode: outcome.statusCode, code: outcome.error.code })).always()
    handlerEnded.open()
  })
  t.equal((await fetch(await listen(app))).status, 503)
  answered.open()
  await handlerEnded
  await app.drainDeferred()
  t.strictSame(ran, [{ statusCode: 503, code: 'FST_ERR_HANDLER_TIMEOUT' }])
})

test('an injected stream that breaks is not ok', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => {
    const source = sources.stream()
    request.defer(() => t.fail('the response broke'))
    source.write('chunk')
    nextTurn().then(() => source.fail(new Error('disk failed')))
    return source.payload
  })
  await t.rejects(app.inject('/'))
  await app.drainDeferred()
  t.strictSame(counts(app), { skipped: 1 })
})
