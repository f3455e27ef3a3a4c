'use strict'

const { randomBytes } = require('node:crypto')
const { once } = require('node:events')
const fs = require('node:fs')
const { join } = require('node:path')
const { PassThrough } = require('node:stream')
const { test } = require('tap')
const { fastifyAwilixPlugin } = require('@fastify/awilix')
const compress = require('@fastify/compress')
const { asFunction, createContainer } = require('awilix')
const { FastifyOtelInstrumentation } = require('@fastify/otel')
const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node')
const WebSocket = require('ws')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, counts, latch, nextTurn } = require('../helpers/app')
const { connect, httpText, listen, transports } = require('../helpers/client')

const large = 'text '.repeat(100_000)

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  test(`@fastify/compress changes no outcome over ${transport}`, async (t) => {
    const { start, server } = transports[transport]
    for (const plugins of [[deferPlugin, compress], [compress, deferPlugin]]) {
      for (const scenario of ['complete', 'hang-up in the handler', 'hang-up before the first byte', 'broken stream']) {
        const app = bareApp(t, server)
        for (const plugin of plugins) await app.register(plugin)
        const started = latch()
        const proceed = latch()
        const outcome = latch()
        const stream = new PassThrough()
        app.post('/', async (request, reply) => {
          request.defer((context) => outcome.open(context.outcome)).always()
          started.open()
          await proceed
          return reply.type('text/plain').send(/byte|broken/.test(scenario) ? stream : large)
        })
        const client = await start(app, '/', 'POST', { 'accept-encoding': 'gzip' })
        await started
        if (scenario === 'hang-up in the handler') await client.hangUp()
        proceed.open()
        if (scenario === 'hang-up before the first byte') await nextTurn().then(client.hangUp)
        if (scenario === 'broken stream') {
          stream.write(randomBytes(200_000))
          await client.responded()
          stream.destroy(new Error('disk failed'))
        }
        const expected = { ok: scenario !== 'broken stream', statusCode: 200, aborted: scenario.startsWith('hang-up') }
        t.match(await outcome, expected, scenario)
      }
    }
  })
}

test('with @fastify/websocket, the work of the route runs on close and that of a message at once', async (t) => {
  const events = []
  const app = await buildApp(t, { terminate: (_request, _reply, { outcome }) => events.push(`hook ${outcome.ok}`) })
  await app.register(require('@fastify/websocket'))
  app.get('/', { websocket: true }, (socket, request) => {
    request.defer(() => events.push('route'))
    socket.on('message', async (text) => {
      function handleMessage () {
        deferPlugin.defer(() => events.push(`message ${text}`))
      }
      await deferPlugin.runWithDefer(handleMessage, { log: request.log })
      socket.send('done')
    })
  })
  const url = (await listen(app)).replace('http', 'ws')
  const client = new WebSocket(url)
  await once(client, 'open')
  client.send('one')
  await once(client, 'message')
  t.strictSame(events, ['message one'])
  client.close()
  await app.drainDeferred()
  t.strictSame(events.splice(0), ['message one', 'route', 'hook true'])

  await once(new WebSocket(url), 'open')
  const sockets = [await app.injectWS('/'), ...app.websocketServer.clients]
  await app.close()
  for (const socket of sockets) socket.terminate()
  t.strictSame(events.sort(), ['hook true', 'hook true', 'route', 'route'], 'a shutdown runs the work of open sockets')
  t.strictSame(app.reports, [])
})

test('@fastify/multipart removes its temp files without waiting, so a callback needs its own', async (t) => {
  const directory = t.testdir()
  const app = await buildApp(t)
  await app.register(require('@fastify/multipart'))
  const cleaned = latch()
  app.addHook('onResponse', async () => cleaned.open())
  app.post('/', async (request) => {
    const { files: [file] } = await request.saveRequestFiles({ tmpdir: directory })
    const kept = join(directory, 'kept')
    await fs.promises.link(file.filepath, kept)
    request.defer(async () => {
      await cleaned
      t.notOk(fs.existsSync(file.filepath))
      t.equal(await fs.promises.readFile(kept, 'utf8'), 'content')
    })
    request.defer(() => fs.promises.rm(kept)).always()
    return ''
  })
  const body = new FormData()
  body.set('file', new Blob(['content']), 'upload.txt')
  await fetch(await listen(app), { method: 'POST', body })
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 2 })
  t.strictSame(fs.readdirSync(directory), [])
})

test('an @fastify/awilix scope that a terminate hook disposes of outlives callbacks, even on a hang-up', async (t) => {
  const events = []
  const app = await buildApp(t)
  const container = createContainer()
  container.register({ mailer: asFunction(() => ({})).scoped().disposer(() => events.push('disposed')) })
  await app.register(fastifyAwilixPlugin, { container, disposeOnResponse: false })
  app.addTerminateHook((request) => request.diScope?.dispose())
  const started = latch()
  const left = latch()
  app.get('/', async (request) => {
    const mailer = request.diScope.resolve('mailer')
    request.defer(() => nextTurn().then(() => events.push(request.diScope.resolve('mailer') === mailer)))
    started.open()
    await left
  })
  const client = await transports['HTTP/1.1'].start(app, '/')
  await started
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  await app.inject('/')
  await app.drainDeferred()
  t.strictSame(events, [true, 'disposed', true, 'disposed'])
})

test('middleware classes can be built from the @fastify/awilix scope', async (t) => {
  class Greeter {
    constructor ({ greeting }) { this.greeting = greeting }
    handle (_request, reply) { return reply.send(this.greeting) }
  }
  const app = await buildApp(t)
  const container = createContainer()
  container.register({ greeting: asFunction(() => 'hello').scoped() })
  await app.register(fastifyAwilixPlugin, { container })
  const resolve = (Class, request) => request.diScope.build(Class)
  await app.register(require('fastify-defer/middleware'), { use: [Greeter], resolve })
  t.equal((await app.inject('/')).body, 'hello')
})

test("with @fastify/otel, a span made in a callback or hook belongs to its request's trace", async (t) => {
  const exporter = new InMemorySpanExporter()
  const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
  provider.register()
  const instrumentation = new FastifyOtelInstrumentation()
  instrumentation.setTracerProvider(provider)
  const span = (name) => provider.getTracer('test').startSpan(name).end()

  for (const otelFirst of [true, false]) {
    const app = bareApp(t)
    if (otelFirst) await app.register(instrumentation.plugin())
    await app.register(deferPlugin, { terminate: (request) => span(`hook ${request.url}`) })
    if (!otelFirst) await app.register(instrumentation.plugin())
    app.get('/:id', async (request) => {
      request.defer(() => nextTurn().then(() => span(`callback ${request.url}`)))
      return `end ${request.url}`
    })
    const client = await connect(app)
    client.socket.write(httpText('/a') + httpText('/b'))
    await client.received(/end \/b/)
    await app.drainDeferred()

    const spans = exporter.getFinishedSpans()
    const traceOf = (matches) => spans.find(matches).spanContext().traceId
    const traceOfRequest = (path) => traceOf((span) => span.name === 'request' && span.attributes['url.path'] === path)
    t.not(traceOfRequest('/a'), traceOfRequest('/b'))
    for (const path of ['/a', '/b']) {
      t.equal(traceOf(({ name }) => name === `callback ${path}`), traceOfRequest(path))
      t.equal(traceOf(({ name }) => name === `hook ${path}`), traceOfRequest(path))
    }
    exporter.reset()
  }
})

test('with inline, the work is done when the handler of @fastify/aws-lambda returns', async (t) => {
  const app = await buildApp(t, { inline: true, terminate: nextTurn })
  app.get('/', async (request) => {
    request.defer(nextTurn)
    return 'ok'
  })
  const handler = require('@fastify/aws-lambda')(app)
  t.match(await handler({ httpMethod: 'GET', path: '/', headers: {} }, {}), { statusCode: 200, body: 'ok' })
  t.strictSame(counts(app), { completed: 2 })
})
