'use strict'

const { createReadStream } = require('node:fs')
const { PassThrough, Readable } = require('node:stream')
const { buffer } = require('node:stream/consumers')
const { gzipSync } = require('node:zlib')
const { test } = require('tap')
const { call, latch, middlewareApp } = require('../helpers/app')
const { listen } = require('../helpers/client')

const download = { 'content-encoding': 'gzip', 'accept-ranges': 'bytes', etag: '"1"', 'content-disposition': 'attachment', 'cache-control': 'max-age=31536000', 'x-other': 'yes' }

async function answerThrough (t, act, handler) {
  const app = await middlewareApp(t, { use: [async (_request, reply, next) => act(await next(), reply)] })
  const response = await fetch(await listen(app.get('/', handler)))
  return { status: response.status, body: await response.text(), headers: response.headers }
}

const sendDownload = (status) => async (_request, reply) => reply.code(status).headers(download) && Readable.from([gzipSync('file')])
const proxyDownload = (status) => async () => new Response(gzipSync('file'), { status, headers: download })

test('a new body loses the headers of the old one, and a new status also its disposition and caching', async (t) => {
  const [all, sameStatus, onlyOther] = [Object.keys(download), ['content-disposition', 'cache-control', 'x-other'], ['x-other']]
  const bodyOf = ({ payload }) => payload instanceof Response ? Readable.fromWeb(payload.body) : payload
  const ways = {
    'an error page over a 500': [500, (_response, reply) => reply.type('text/html').send('page'), 'page', onlyOther],
    'a page with another status': [200, (_response, reply) => reply.code(403).send('page'), 'page', onlyOther],
    'a page with the same status': [200, (_response, reply) => reply.send('page'), 'page', sameStatus],
    'an assigned text': [200, (response) => { response.payload = 'page' }, 'page', sameStatus],
    'an assigned stream': [200, (response) => { response.payload = Readable.from(['page']) }, 'page', sameStatus],
    'an error': [200, () => { throw new Error('page') }, /page/, onlyOther],
    'the not-found handler': [200, (_response, reply) => reply.callNotFound(), /not found/, onlyOther],
    'a page whose layer sets them again': [200, (_response, reply) => reply.code(403).headers(download).send(gzipSync('page')), 'page', all],
    'a stream made from the old one': [200, (response) => { response.payload = bodyOf(response).pipe(new PassThrough()) }, 'file', all.filter((name) => name !== 'etag')],
    'a buffer read from it': [200, async (response) => { response.payload = await buffer(bodyOf(response)) }, 'file', all.filter((name) => name !== 'etag')],
    'a 304': [200, (_response, reply) => reply.code(304).send(), '', ['etag', ...sameStatus]],
    'the same body': [200, ({ payload }, reply) => reply.send(payload), 'file', all]
  }
  for (const [way, [status, act, expected, kept]] of Object.entries(ways)) {
    for (const handler of [sendDownload(status), proxyDownload(status)]) {
      const { body, headers } = await answerThrough(t, act, handler)
      t.match(body, expected, way)
      t.strictSame(all.filter((name) => headers.has(name)), kept, way)
    }
  }
  const piped = await answerThrough(t, (response) => { response.payload = response.payload.pipeThrough(new TransformStream()) }, async (_request, reply) => reply.headers(download) && new Blob([gzipSync('file')]).stream())
  t.equal(piped.body, 'file')
})

test('a header that forbids caching stays, and so does one that a layer sets before it throws', async (t) => {
  const { headers } = await answerThrough(t, (_response, reply) => { throw reply.header('ETag', '"2"') && new Error('no') }, async (_request, reply) => reply.header('cache-control', 'private, no-store') && 'body')
  t.strictSame([headers.get('cache-control'), headers.get('etag')], ['private, no-store', '"2"'])
})

test('the headers of a web Response can be read, set and removed on the reply', async (t) => {
  const handler = async (_request, reply) => reply.header('set-cookie', 'own=1').header('x-both', 'reply') &&
    new Response('body', { status: 201, headers: [['cache-control', 'public'], ['x-secret', '1'], ['x-both', 'response'], ['set-cookie', 'a=1'], ['set-cookie', 'b=2'], ['connection', 'keep-alive']] })
  const edited = await answerThrough(t, (_response, reply) => {
    reply.header('x-seen', reply.getHeader('cache-control')).header('cache-control', 'no-store').removeHeader('x-secret').header('set-cookie', 'c=3')
  }, handler)
  t.strictSame(
    [edited.status, edited.body, edited.headers.getSetCookie(), ...['x-seen', 'cache-control', 'x-secret', 'x-both'].map((name) => edited.headers.get(name))],
    [201, 'body', ['own=1', 'a=1', 'b=2', 'c=3'], 'public', 'no-store', null, 'response']
  )
  t.strictSame((await answerThrough(t, () => {}, handler)).headers.getSetCookie(), ['own=1', 'a=1', 'b=2'])
  t.strictSame((await answerThrough(t, (_response, reply) => reply.send(new Response('new')), handler)).headers.getSetCookie(), ['own=1'])
  t.equal((await answerThrough(t, (_response, reply) => { reply.removeHeader('x-gone') }, async () => new Response(null, { headers: { 'x-gone': '1' } }))).headers.get('x-gone'), null)
})

test('sendFile after next() is logged as too late, and a stream of the file works', async (t) => {
  const root = t.testdir({ '500.html': 'sorry' })
  const ways = { late: (reply) => reply.sendFile('500.html'), stream: (reply) => reply.type('text/html').send(createReadStream(`${root}/500.html`)) }
  const app = await middlewareApp(t, { use: [(request, reply, next) => next().then(() => ways[request.params.way](reply))] })
  const logged = latch()
  await app.register(require('@fastify/static'), { root, serve: false })
  app.get('/:way', async (_request, reply) => {
    reply.log.error = ({ err }) => err.code === undefined || logged.open(err)
    throw new Error('internal')
  })
  t.match(await call(app, '/stream'), { statusCode: 500, body: 'sorry' })
  await call(app, '/late')
  t.match(await logged, { code: 'FST_DEFER_INVALID_MIDDLEWARE', message: /after its turn had ended.*send a stream/ })
})
