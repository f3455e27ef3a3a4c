'use strict'

// A response whose body a layer replaces stays valid HTTP, and the old body is closed.

const { once } = require('node:events')
const { createReadStream } = require('node:fs')
const { PassThrough, Readable } = require('node:stream')
const { buffer, text } = require('node:stream/consumers')
const { test } = require('tap')
const fastifyStatic = require('@fastify/static')
const { latch, middlewareApp, nextTurn } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { afterNext, fetchFrom } = require('../helpers/layers')

const FILE = '0123456789'
const PART = { headers: { range: 'bytes=2-4' } }
const HEAD = { method: 'HEAD' }

/** An app that serves `FILE` at /file.txt, and with `reply.sendFile` at /sent. */
async function fileApp (t, ...acts) {
  const app = await middlewareApp(t, { use: acts.map(afterNext) })
  await app.register(fastifyStatic, { root: t.testdir({ 'file.txt': FILE }), maxAge: '1d' })
  return app.get('/sent', (_request, reply) => reply.sendFile('file.txt'))
}

async function appWith (t, act, handler) {
  const app = await middlewareApp(t, { use: [afterNext(act)] })
  return app.get('/', handler)
}

async function * withFooter (stream) {
  yield * stream
  yield 'footer'
}

const appenders = {
  'assigns a string': async (response) => { response.payload = `${await text(response.payload)}footer` },
  'assigns a Buffer': async (response) => { response.payload = await buffer(withFooter(response.payload)) },
  'assigns a stream': (response) => { response.payload = Readable.from(withFooter(response.payload)) },
  'sends a string': async ({ payload }, reply) => reply.send(`${await text(payload)}footer`),
  'sends a stream': ({ payload }, reply) => reply.send(Readable.from(withFooter(payload)))
}

for (const [way, append] of Object.entries(appenders)) {
  test(`a layer that appends to a file and ${way} leaves no false range or length`, async (t) => {
    const app = await fileApp(t, append)
    for (const path of ['/file.txt', '/sent']) {
      const whole = await fetchFrom(app, path)
      t.equal(whole.body, `${FILE}footer`)

      const part = await fetchFrom(app, path, PART)
      t.equal(part.status, 200, 'what is no longer the part is not sent as one')
      t.notOk(part.headers.has('content-range'))
      t.notOk(part.headers.has('cache-control'), 'and no cache is told to keep it')

      const head = await fetchFrom(app, path, HEAD)
      t.equal(head.status, 200)
      t.notOk(head.headers.has('content-length'))
    }
    t.strictSame(app.logs, [])
  })
}

test('HEAD claims no length when an outer layer appends to what an inner one made of a file', async (t) => {
  const appendAgain = (response) => { response.payload += 'more' }
  const app = await fileApp(t, appendAgain, appenders['assigns a string'])
  const { headers } = await fetchFrom(app, '/file.txt', HEAD)
  t.notOk(headers.has('content-length'))
})

test('HEAD claims no length for what a layer makes of a body that the handler left out', async (t) => {
  const append = async (response) => {
    response.payload = `${await new Response(response.payload?.body ?? response.payload).text()}footer`
  }
  for (const empty of [undefined, '', new Response('')]) {
    const app = await appWith(t, append, (_request, reply) => reply.header('content-length', 10).send(empty))
    const { headers } = await fetchFrom(app, '/', HEAD)
    t.notOk(headers.has('content-length'))
  }
})

test('HEAD has the length that GET sends, where the new body does not rest on a missing one', async (t) => {
  const overFile = await fileApp(t, (_response, reply) => reply.code(403).send('page'))
  t.equal((await fetchFrom(overFile, '/file.txt', HEAD)).headers.get('content-length'), '4')

  const overText = await appWith(t, (response) => { response.payload += 'footer' }, async () => 'text')
  t.equal((await fetchFrom(overText, '/', HEAD)).headers.get('content-length'), '10')
})

const keepingLength = {
  'pipes it through': (response) => { response.payload = response.payload.pipe(new PassThrough()) },
  'reads it into a string': async (response) => { response.payload = await text(response.payload) },
  'sends it as a Buffer': async ({ payload }, reply) => reply.send(await buffer(payload))
}

for (const [way, act] of Object.entries(keepingLength)) {
  test(`a part of a file stays a 206 with its range when a layer ${way}`, async (t) => {
    const { status, headers, body } = await fetchFrom(await fileApp(t, act), '/file.txt', PART)
    t.equal(status, 206)
    t.equal(headers.get('content-range'), 'bytes 2-4/10')
    t.equal(body, '234')
  })
}

test('a range that a layer sets for its new body stays, and so does the 206', async (t) => {
  const app = await fileApp(t, (_response, reply) => reply.header('content-range', 'bytes 2-5/12').send('page'))
  const { status, headers } = await fetchFrom(app, '/file.txt', PART)
  t.equal(status, 206)
  t.equal(headers.get('content-range'), 'bytes 2-5/12')
})

test('a range that does not count the bytes of the body stays with a new body', async (t) => {
  for (const [statusCode, range] of [[206, 'items 0-9/100'], [416, 'bytes */10']]) {
    const handler = (_request, reply) => reply.code(statusCode).header('content-range', range).send('old')
    const { status, headers } = await fetchFrom(await appWith(t, (_response, reply) => reply.send('page'), handler))
    t.equal(status, statusCode)
    t.equal(headers.get('content-range'), range)
  }
})

test("a not-found handler's page in place of a part of a file is no 206", async (t) => {
  const app = await fileApp(t, (_response, reply) => reply.callNotFound())
  app.setNotFoundHandler(async () => 'fallback')
  t.match(await fetchFrom(app, '/file.txt', PART), { status: 200, body: 'fallback' })
})

const closing = (stream) => new Promise((resolve) => stream.once('close', resolve))

const replacers = {
  'sends another stream': (_response, reply) => reply.send(Readable.from(['new'])),
  'assigns another stream': (response) => { response.payload = Readable.from(['new']) },
  'sends a web stream': (_response, reply) => reply.send(new Blob(['new']).stream()),
  'sends a Response': (_response, reply) => reply.send(new Response('new')),
  'throws, and the error handler sends a stream': () => { throw new Error('failed') },
  'sends a stream that stops reading it': ({ payload }, reply) => {
    payload.pipe(new PassThrough({ highWaterMark: 1 }))
    reply.send(Readable.from(['new']))
  }
}

for (const [way, replace] of Object.entries(replacers)) {
  test(`a file is closed by the end of the response when a layer ${way}`, async (t) => {
    const file = createReadStream(__filename, { highWaterMark: 16 })
    const app = await middlewareApp(t, { use: [afterNext(replace)] })
    app.get('/', { errorHandler: async () => Readable.from(['new']) }, async () => file)
    t.equal((await fetchFrom(app)).body, 'new')
    await app.drainDeferred()
    t.ok(file.destroyed)
  })
}

test('a web stream that a layer replaces with another stream is cancelled', async (t) => {
  const cancelled = latch()
  const source = new ReadableStream({ cancel: () => cancelled.open(true) })
  await fetchFrom(await appWith(t, replacers['assigns another stream'], async () => source))
  t.ok(await cancelled)
})

test('an endless stream behind the one that a layer sends is closed after HEAD, and nothing is logged', async (t) => {
  const source = new PassThrough()
  const app = await appWith(t, appenders['sends a stream'], async () => source)
  await Promise.all([closing(source), fetchFrom(app, '/', HEAD)])
  await nextTurn()
  t.strictSame(app.logs, [])
})

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  test(`a stream behind a layer's transforms is closed when an ${transport} client leaves`, async (t) => {
    const { start, server } = transports[transport]
    const transform = afterNext((response) => {
      response.payload = response.payload.pipe(new PassThrough()).pipe(new PassThrough())
    })
    const source = new PassThrough()
    source.write('begun')
    const app = await middlewareApp(t, { use: [transform] }, server)
    const client = await start(app.get('/', async () => source), '/')
    await client.responded()
    await Promise.all([closing(source), client.hangUp()])
    t.ok(source.destroyed)
  })
}

test('a replaced stream is closed when an outer layer answers on the raw response', async (t) => {
  const answerRaw = async (_response, reply) => {
    await once(reply.hijack().raw.end('raw'), 'finish')
    await nextTurn()
  }
  const source = new PassThrough()
  const app = await middlewareApp(t, { use: [answerRaw, replacers['sends another stream']].map(afterNext) })
  await Promise.all([closing(source), fetchFrom(app.get('/', async () => source))])
  t.ok(source.destroyed)
})

test('a layer that assigns another stream can go on reading the old one after the response', async (t) => {
  let cached
  const source = new PassThrough()
  const cacheIt = (response) => {
    cached = text(response.payload)
    response.payload = Readable.from(['accepted'])
  }
  const app = await appWith(t, cacheIt, async () => source)
  await fetchFrom(app)
  await app.drainDeferred()
  source.end('all of it')
  t.equal(await cached, 'all of it')
})
