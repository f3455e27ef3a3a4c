'use strict'

const { Writable } = require('node:stream')
const { pipeline } = require('node:stream/promises')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, latch } = require('../helpers/app')
const { connect, transports } = require('../helpers/client')

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  const { start, server } = transports[transport]

  test(`over ${transport}, request.ip outlives the connection`, async (t) => {
    for (const hangsUp of [false, true]) {
      const started = latch()
      const gone = latch()
      const ips = []
      const app = await buildApp(t, { terminate: (request) => ips.push(request.ip) }, server)
      app.get('/', async (request) => {
        started.open()
        if (hangsUp) await gone
        request.defer(() => gone.then(() => ips.push(request.ip)))
        return ''
      })
      const client = await start(app, '/', 'GET', server.http2 ? {} : { connection: 'close' })
      await started
      if (hangsUp) await client.hangUp()
      else await client.closed
      gone.open()
      await app.drainDeferred()
      t.strictSame(ips, ['127.0.0.1', '127.0.0.1'])
    }
  })

  test(`over ${transport}, a request.ip that an earlier hook has set is left alone`, async (t) => {
    const seen = latch()
    const app = bareApp(t, server)
    app.addHook('onRequest', async (request) => {
      Object.defineProperty(request, 'ip', { value: 'its own' })
    })
    const terminate = (request, reply) => seen.open({ ip: request.ip, statusCode: reply.statusCode })
    await app.register(deferPlugin, { terminate })
    app.get('/', async () => '')
    await start(app, '/')
    t.strictSame(await seen, { ip: 'its own', statusCode: 200 })
  })
}

test('request.ip outlives a failed pipeline of the body', async (t) => {
  const cases = [
    { trustProxy: false, inline: false },
    { trustProxy: true, inline: false },
    { trustProxy: true, inline: true }
  ]
  for (const { trustProxy, inline } of cases) {
    const seen = latch()
    const app = await buildApp(t, { inline, terminate: (request) => seen.open(request.ip) }, { trustProxy })
    app.addContentTypeParser('x/file', (_request, _body, done) => done(null))
    app.post('/', (request) => {
      const fullDisk = new Writable({ write: (_chunk, _encoding, done) => done(new Error('disk full')) })
      return pipeline(request.raw, fullDisk)
    })
    const client = await connect(app)
    const headers = 'host: test\r\nx-forwarded-for: 127.0.0.9\r\ncontent-type: x/file\r\ncontent-length: 99\r\n'
    client.socket.write(`POST / HTTP/1.1\r\n${headers}\r\nbegun`)
    t.equal(await seen, trustProxy ? '127.0.0.9' : '127.0.0.1')
  }
})
