'use strict'

const { Writable } = require('node:stream')
const { pipeline } = require('node:stream/promises')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, latch } = require('./helpers/app')
const { connect, transports } = require('./helpers/client')

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  const { start, server } = transports[transport]

  test(`over ${transport}, request.ip outlives the connection`, async (t) => {
    for (const hangsUp of [false, true]) {
      const [started, gone] = [latch(), latch()]
      const ips = []
      const app = await buildApp(t, { terminate: (request) => ips.push(request.ip) }, server)
      app.get('/', async (request) => {
        started.open()
        if (hangsUp) await gone
        return request.defer(() => gone.then(() => ips.push(request.ip))) && ''
      })
      const client = await start(app, '/', 'GET', server.http2 ? {} : { connection: 'close' })
      await started
      gone.open(await (hangsUp ? client.hangUp() : client.closed))
      await app.drainDeferred()
      t.strictSame(ips, ['127.0.0.1', '127.0.0.1'])
    }
  })

  test(`over ${transport}, a request.ip that an earlier hook has set is left alone`, async (t) => {
    const seen = latch()
    const app = bareApp(t, server).addHook('onRequest', async (request) => { Object.defineProperty(request, 'ip', { value: 'its own' }) })
    await app.register(deferPlugin, { terminate: (request, reply) => seen.open([request.ip, reply.statusCode]) })
    await start(app.get('/', async () => ''), '/')
    t.strictSame(await seen, ['its own', 200])
  })
}

test('request.ip outlives a failed pipeline of the body', async (t) => {
  for (const [trustProxy, inline] of [[false, false], [true, false], [true, true]]) {
    const seen = latch()
    const app = await buildApp(t, { inline, terminate: (request) => seen.open(request.ip) }, { trustProxy })
    app.addContentTypeParser('x/file', (_request, _body, done) => done(null))
    app.post('/', (request) => pipeline(request.raw, new Writable({ write: (_chunk, _encoding, done) => done(new Error('disk full')) })))
    const client = await connect(app)
    client.socket.write('POST / HTTP/1.1\r\nhost: test\r\nx-forwarded-for: 127.0.0.9\r\ncontent-type: x/file\r\ncontent-length: 99\r\n\r\nbegun')
    t.equal(await seen, trustProxy ? '127.0.0.9' : '127.0.0.1')
  }
})
