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
    const { raw } = reply.header('x-late', 'from the reply').send(stream)
    stream.end(`${[raw.headersSent, raw.write('a'), raw.headersSent, raw.finished]}`)
  },
  'writes to a raw that it had before' (reply, stream) {
    const { raw } = reply
    reply.header('x-late', 'from the reply').send(stream)
    for (const chunk of ['a', 'b']) (raw.headersSent ? raw : raw.writeHead(201)).write(chunk)
    stream.end('c')
  },
  'sets raw headers' (reply, stream) {
    reply.header('x-late', 'first').header('location', '/gone').send(stream).raw.setHeader('x-late', 'last')
    reply.raw.removeHeader('location')
    stream.end()
  },
  'ends raw after the stream has had data' (reply, stream) {
    reply.send(stream)
    stream.write('a')
    nextTurn().then(() => stream.write('b')).then(nextTurn).then(() => reply.raw.end('c').writableEnded)
  },
  'writes raw between the objects of its stream' (reply) {
    const stream = new PassThrough({ objectMode: true })
    reply.send(stream)
    nextTurn().then(() => ['a', 'b'].forEach((chunk) => stream.write(chunk))).then(nextTurn).then(() => reply.raw.write('c')).then(() => stream.end('d'))
  },
  'waits for drain' (reply, stream) {
    const { raw } = reply.send(stream)
    const write = raw.write.bind(raw)
    let left = 200
    const writeMore = () => {
      while (left-- > 0) if (!write('x')) return raw.once('drain', writeMore)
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
  Object.values(handlers).forEach((handler, at) => app.get(`/${at}`, { sse: handler.name === 'sends events' ? 'only' : undefined }, (_request, reply) => handler(reply, new PassThrough())))
  const answers = {}
  for (const [at, name] of Object.keys(handlers).entries()) answers[name] = await answerOf(app, `/${at}`)
  return answers
}

for (const [holder, options, build] of everyHolder) {
  test(`while ${holder} holds a stream, the app uses the raw response as on bare Fastify`, options, async (t) => {
    t.strictSame(await answersOf(await build(t)), await answersOf(bareApp(t)))
  })

  test(`while ${holder} holds a stream, its head is flushed, and its error on a HEAD route is logged`, options, async (t) => {
    const app = await build(t)
    app.get('/flush', (_request, reply) => { reply.code(202).send(new PassThrough()).raw.flushHeaders() })
    app.get('/fails', (_request, reply) => { reply.send(new PassThrough().destroy(new Error('disk failed'))) })
    t.match(await (await transports['HTTP/1.1'].start(app, '/flush')).responded(), /202 Accepted/)
    await fetch(`${await listen(app)}/fails`, { method: 'HEAD' })
    t.match(app.logs, [{ msg: /HEAD route/, err: { message: 'disk failed' } }])
  })

  test(`after ${holder} has held a stream that an HTTP/2 client cancels, an error reaches the onError hooks`, options, async (t) => {
    async function hookedBy (app) {
      const [sent, hooked] = [latch(), []]
      app.get('/', { onError: async (_request, _reply, error) => hooked.push(error.message), errorHandler () {} }, (_request, reply) => {
        sent.open({ reply: reply.send(new PassThrough()) })
        reply.raw.write('begun')
      })
      const client = await transports['HTTP/2'].start(app, '/')
      await client.responded().then(client.hangUp)
      ;(await sent).reply.send(new Error('upstream failed'))
      return hooked
    }
    t.strictSame([await hookedBy(await build(t, { http2: true })), await hookedBy(bareApp(t, { http2: true }))], Array(2).fill(['upstream failed']))
  })

  test(`while ${holder} holds it, await reply ends for a client that has left, beside @fastify/cookie`, options, async (t) => {
    const app = await build(t)
    const [started, left, released] = [latch(), latch(), latch()]
    await app.register(require('@fastify/cookie'))
    app.get('/', async (_request, reply) => {
      await (started.open() ?? left)
      await reply.send('body')
      released.open(true)
    })
    const client = await transports['HTTP/1.1'].start(app, '/')
    left.open(await started.then(client.hangUp))
    t.ok(await released)
  })
}

test('what was written beside a stream goes with it when a layer gives another answer', async (t) => {
  const ways = [
    [(response) => { response.payload = 'other' }, 'other'],
    [(_response, reply) => reply.send('other'), 'other'],
    [(_response, reply) => { reply.raw.end('other') }, 'other'],
    [(response, reply) => reply.send(response.payload), 'raw, streamed'],
    [async (response) => { response.payload = Readable.from([(await text(response.payload)).toUpperCase()]) }, 'raw, STREAMED']
  ]
  for (const [act, body] of ways) {
    const app = await middlewareApp(t, { use: [async (_request, reply, next) => act(await next(), reply)] })
    const written = latch()
    app.get('/', (_request, reply) => { reply.send(Readable.from(['streamed'])).raw.write('raw, ', written.open) })
    t.strictSame(await answerOf(app), [200, body, null])
    await written
  }
})

test('a kept call that turns out to be invalid breaks its response, and so does an old-style stream that fails', async (t) => {
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next().then(() => turns(2))] })
  const legacy = JSONStream.stringify()
  app.get('/invalid', (_request, reply) => { reply.send(new PassThrough()).raw.write(42) })
  app.get('/legacy', (_request, reply) => { reply.send(legacy).log.debug(legacy.emit('error', new Error('bad row'))) })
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
