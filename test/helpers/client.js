'use strict'

const { once } = require('node:events')
const http2 = require('node:http2')
const net = require('node:net')

const HOST = '127.0.0.1'

/** Resolves to a server that listens on `port`, or to nothing if the port is taken. */
function occupy (port) {
  const server = net.createServer().listen(port, HOST).unref()
  return once(server, 'listening').then(() => server, () => undefined)
}

/**
 * A port that stays free while its server is not running. It is below those that the system hands out, and this
 * process keeps other test processes off it by listening on its twin, 10,000 lower.
 */
async function freePort () {
  for (let port = 20_000; port < 30_000; port++) {
    const twin = await occupy(port - 10_000)
    if (twin === undefined) continue
    const server = await occupy(port)
    if (server === undefined) continue
    await once(server.close(), 'close')
    return port
  }
  throw new Error('no port from 20,000 to 29,999 is free')
}

/** Makes the app listen on loopback, unless it does already, and returns its URL. */
async function listen (app) {
  if (!app.server.listening) await app.listen({ port: 0, host: HOST })
  return `http://${HOST}:${app.server.address().port}`
}

/** The text of an HTTP/1.1 request. A POST gets an empty JSON object as its body. */
function httpText (path, method = 'GET', headers = '') {
  const head = `${method} ${path} HTTP/1.1\r\nhost: test\r\n${headers}`
  if (method === 'POST') return `${head}content-type: application/json\r\ncontent-length: 2\r\n\r\n{}`
  return `${head}\r\n`
}

/** A raw HTTP/1.1 connection, whose `peer` is the server's socket. `hangUp` resolves once the server has noticed. */
async function connect (app) {
  await listen(app)
  const accepted = once(app.server, 'connection')
  const socket = net.connect(app.server.address().port, HOST).on('error', () => {})
  const [peer] = await accepted
  const closed = new Promise((resolve) => peer.once('close', resolve))
  let text = ''
  socket.on('data', (chunk) => { text += chunk })
  return {
    socket,
    peer,
    closed,
    send: (...args) => socket.write(httpText(...args)),
    async received (pattern) {
      while (!pattern.test(text)) await once(socket, 'data')
      return text
    },
    async hangUp () {
      socket.destroy()
      await closed
    }
  }
}

async function startHttp1 (app, path, method, headers = {}) {
  const client = await connect(app)
  client.send(path, method, Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`).join(''))
  return { hangUp: client.hangUp, closed: client.closed, responded: () => client.received(/\r\n\r\n/) }
}

async function startPipelined (app, path, method) {
  const client = await connect(app)
  client.socket.write(httpText('/blocker') + httpText(path, method))
  return { hangUp: client.hangUp }
}

async function startHttp2 (app, path, method = 'GET', headers = {}) {
  const session = http2.connect(await listen(app)).on('error', () => {})
  // The handler may close the stream at once, so the listener has to be there before it runs.
  const accepted = new Promise((resolve) => {
    app.server.prependOnceListener('stream', (peer) => {
      resolve({ closed: new Promise((resolve) => peer.once('close', resolve)) })
    })
  })
  const isPost = method === 'POST'
  const bodyHeaders = isPost ? { 'content-type': 'application/json' } : {}
  const stream = session.request({ ':path': path, ':method': method, ...headers, ...bodyHeaders })
  const responded = new Promise((resolve) => stream.once('response', resolve))
  stream.on('error', () => {})
  stream.on('close', () => session.close())
  stream.resume()
  stream.end(isPost ? '{}' : undefined)
  const { closed } = await accepted
  return {
    closed,
    responded: () => responded,
    async hangUp () {
      stream.close(http2.constants.NGHTTP2_CANCEL)
      await closed
    }
  }
}

/** Ways to make a request that the client can give up on. The pipelined one queues behind a route `/blocker`. */
const transports = {
  'HTTP/1.1': { start: startHttp1, server: {} },
  'pipelined HTTP/1.1': { start: startPipelined, server: {} },
  'HTTP/2': { start: startHttp2, server: { http2: true } }
}

module.exports = { HOST, freePort, listen, httpText, connect, transports }
