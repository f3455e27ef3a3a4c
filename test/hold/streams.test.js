'use strict'

// After `reply.send(stream)` the response is open on bare Fastify, and has to be so while it is held.

const { once } = require('node:events')
const { PassThrough, Readable } = require('node:stream')
const { text } = require('node:stream/consumers')
const { test } = require('tap')
const JSONStream = require('JSONStream')
const { bareApp, latch, middlewareApp, nextTurn, turns } = require('../helpers/app')
const { connect, listen, transports } = require('../helpers/client')
const { answerOf, everyHolder } = require('../helpers/holders')

/** Each gets the reply and a stream that it has to send. */
const handlers = {
  'loops on writableEnded' (reply, stream) {
    reply.send(stream)
    for (let at = 0; at < 3 && !reply.raw.writableEnded; at++) stream.write(`${at}`)
    stream.end()
  },
  'writes raw' (reply, stream) {
    reply.header('x-late', 'from the reply').send(stream)
    const { raw } = reply
    const sentBefore = raw.headersSent
    const hasRoom = raw.write('a')
    stream.end([sentBefore, hasRoom, raw.headersSent, raw.finished].join())
  },
  'writes to a raw that it had before' (reply, stream) {
    const { raw } = reply
    reply.header('x-late', 'from the reply').send(stream)
    for (const chunk of ['a', 'b']) {
      if (!raw.headersSent) raw.writeHead(201)
      raw.write(chunk)
    }
    stream.end('c')
  },
  'sets raw headers' (reply, stream) {
    reply.header('x-late', 'first').header('location', '/gone').send(stream)
    reply.raw.setHeader('x-late', 'last')
    reply.raw.removeHeader('location')
    stream.end()
  },
  'ends raw after the stream has had data' (reply, stream) {
    reply.send(stream)
    stream.write('a')
    nextTurn()
      .then(() => stream.write('b'))
      .then(nextTurn)
      .then(() => reply.raw.end('c').writableEnded)
  },
  'writes raw between the objects of its stream' (reply) {
    const stream = new PassThrough({ objectMode: true })
    reply.send(stream)
    nextTurn()
      .then(() => ['a', 'b'].forEach((chunk) => stream.write(chunk)))
      .then(nextTurn)
      .then(() => reply.raw.write('c'))
      .then(() => stream.end('d'))
  },
  'waits for drain' (reply, stream) {
    const { raw } = reply.send(stream)
    const write = raw.write.bind(raw)
    let remaining = 200
    const writeMore = () => {
      while (remaining > 0) {
        remaining--
        if (!write('x')) return raw.once('drain', writeMore)
      }
      stream.end(`${raw.headersSent}`)
    }
    writeMore()
  },
  'sends an old-style stream' (reply) {
    const stream = JSONStream.stringify(false)
    reply.send(stream)
    stream.write({ row: 1 })
    stream.end()
  },
  'taps its stream first' (reply) { reply.send(Readable.from(['a', 'b']).on('data', () => {})) },
  'taps its stream afterwards' (reply) {
    const stream = Readable.from(['a', 'b'])
    reply.send(stream)
    stream.pipe(new PassThrough())
  },
  'writes raw beside a web stream' (reply, stream) {
    reply.send(Readable.toWeb(stream)).raw.write('a')
    stream.end('b')
  },
  'sends events' (reply) { return reply.send(Readable.from([{ data: 1 }, { data: 2 }]).pipe(reply.sse.stream())) }
}

async function answersOf (app) {
  await app.register(require('@fastify/sse'))
  for (const [at, [name, handler]] of Object.entries(handlers).entries()) {
    const sse = name === 'sends events' ? 'only' : undefined
    app.get(`/${at}`, { sse }, (_request, reply) => handler(reply, new PassThrough()))
  }
  const answers = {}
  for (const [at, name] of Object.keys(handlers).entries()) answers[name] = await answerOf(app, `/${at}`)
  return answers
}

for (const [holder, options, build] of everyHolder) {
  test(`while ${holder} holds a stream, the app uses the raw response as on bare Fastify`, options, async (t) => {
    t.strictSame(await answersOf(await build(t)), await answersOf(bareApp(t)))
  })

  test(`a stream that ${holder} holds can flush its head, and logs its error on a HEAD route`, options, async (t) => {
    const app = await build(t)
    app.get('/flush', (_request, reply) => { reply.code(202).send(new PassThrough()).raw.flushHeaders() })
    app.get('/fails', (_request, reply) => { reply.send(new PassThrough().destroy(new Error('disk failed'))) })
    const client = await transports['HTTP/1.1'].start(app, '/flush')
    t.match(await client.responded(), /202 Accepted/)
    await fetch(`${await listen(app)}/fails`, { method: 'HEAD' })
    t.match(app.logs, [{ msg: /HEAD route/, err: { message: 'disk failed' } }])
  })

  test(`onError hooks still run after an HTTP/2 client cancels a stream that ${holder} held`, options, async (t) => {
    async function errorsSeenBy (app) {
      const sent = latch()
      const errors = []
      const onError = async (_request, _reply, error) => errors.push(error.message)
      app.get('/', { onError, errorHandler () {} }, (_request, reply) => {
        reply.send(new PassThrough())
        // A reply is a thenable, so the latch would wait for a bare one.
        sent.open({ reply })
        reply.raw.write('begun')
      })
      const client = await transports['HTTP/2'].start(app, '/')
      await client.responded()
      await client.hangUp()
      const { reply } = await sent
      reply.send(new Error('upstream failed'))
      return errors
    }
    t.strictSame(await errorsSeenBy(await build(t, { http2: true })), ['upstream failed'], 'with the plugin')
    t.strictSame(await errorsSeenBy(bareApp(t, { http2: true })), ['upstream failed'], 'on bare Fastify')
  })

  test(`with ${holder} and @fastify/cookie, await reply ends for a client that has left`, options, async (t) => {
    const app = await build(t)
    const started = latch()
    const left = latch()
    const released = latch()
    await app.register(require('@fastify/cookie'))
    app.get('/', async (_request, reply) => {
      started.open()
      await left
      await reply.send('body')
      released.open(true)
    })
    const client = await transports['HTTP/1.1'].start(app, '/')
    await started
    await client.hangUp()
    left.open()
    t.ok(await released)
  })
}

test('what was written beside a stream goes with it when a layer gives another answer', async (t) => {
  async function shout (response) {
    const body = await text(response.payload)
    response.payload = Readable.from([body.toUpperCase()])
  }
  const ways = [
    { act: (response) => { response.payload = 'other' }, body: 'other' },
    { act: (_response, reply) => reply.send('other'), body: 'other' },
    { act: (_response, reply) => { reply.raw.end('other') }, body: 'other' },
    { act: (response, reply) => reply.send(response.payload), body: 'raw, streamed' },
    { act: shout, body: 'raw, STREAMED' }
  ]
  for (const { act, body } of ways) {
    const app = await middlewareApp(t, { use: [async (_request, reply, next) => act(await next(), reply)] })
    const written = latch()
    app.get('/', (_request, reply) => { reply.send(Readable.from(['streamed'])).raw.write('raw, ', written.open) })
    t.strictSame(await answerOf(app), [200, body, null])
    await written
  }
})

test('a held response is broken by an invalid raw write, and by an old-style stream that fails', async (t) => {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next().then(() => turns(2))] })
  const legacy = JSONStream.stringify()
  app.get('/invalid', (_request, reply) => { reply.send(new PassThrough()).raw.write(42) })
  app.get('/legacy', (_request, reply) => {
    reply.send(legacy)
    legacy.emit('error', new Error('bad row'))
  })
  const client = await connect(app)
  client.send('/invalid')
  await once(client.socket, 'close')
  t.match(await answerOf(app, '/legacy'), [500, /bad row/])
})

test('a raw write beside a stream gets its callback, although the response turns out to have no body', async (t) => {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next().then(() => turns(2))] })
  const written = latch()
  app.get('/', (_request, reply) => { reply.code(204).send(new PassThrough()).raw.write('unsent', written.open) })
  t.strictSame(await answerOf(app), [204, '', null])
  await written
})
