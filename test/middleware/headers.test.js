'use strict'

// Which headers a response keeps when a layer changes it.

const { createReadStream } = require('node:fs')
const { PassThrough, Readable } = require('node:stream')
const { buffer } = require('node:stream/consumers')
const { gzipSync } = require('node:zlib')
const { test } = require('tap')
const { call, latch, middlewareApp } = require('../helpers/app')
const { afterNext, answerThrough } = require('../helpers/layers')

const downloadHeaders = {
  'content-encoding': 'gzip',
  'accept-ranges': 'bytes',
  etag: '"1"',
  'content-disposition': 'attachment',
  'cache-control': 'max-age=31536000',
  'x-other': 'yes'
}

const allNames = Object.keys(downloadHeaders)
const keptForSameBytes = allNames.filter((name) => name !== 'etag')
const keptForSameStatus = ['content-disposition', 'cache-control', 'x-other']
const alwaysKept = ['x-other']

const sendDownload = (status) => async (_request, reply) => {
  reply.code(status).headers(downloadHeaders)
  return Readable.from([gzipSync('file')])
}

const proxyDownload = (status) => async () => new Response(gzipSync('file'), { status, headers: downloadHeaders })

function streamOf ({ payload }) {
  return payload instanceof Response ? Readable.fromWeb(payload.body) : payload
}

/** What a layer puts in place of a download, with the body and the headers that the client then gets. */
const replacements = {
  'an error page over a 500': {
    oldStatus: 500,
    act: (_response, reply) => reply.type('text/html').send('page'),
    body: 'page',
    kept: alwaysKept
  },
  'a page with another status': {
    act: (_response, reply) => reply.code(403).send('page'),
    body: 'page',
    kept: alwaysKept
  },
  'a page with the same status': {
    act: (_response, reply) => reply.send('page'),
    body: 'page',
    kept: keptForSameStatus
  },
  'an assigned text': {
    act: (response) => { response.payload = 'page' },
    body: 'page',
    kept: keptForSameStatus
  },
  'an assigned stream': {
    act: (response) => { response.payload = Readable.from(['page']) },
    body: 'page',
    kept: keptForSameStatus
  },
  'an error': {
    act: () => { throw new Error('page') },
    body: /page/,
    kept: alwaysKept
  },
  'the not-found handler': {
    act: (_response, reply) => reply.callNotFound(),
    body: /not found/,
    kept: alwaysKept
  },
  'a page whose layer sets them again': {
    act: (_response, reply) => reply.code(403).headers(downloadHeaders).send(gzipSync('page')),
    body: 'page',
    kept: allNames
  },
  'a stream made from the old one': {
    act: (response) => { response.payload = streamOf(response).pipe(new PassThrough()) },
    body: 'file',
    kept: keptForSameBytes
  },
  'a buffer read from the old stream': {
    act: async (response) => { response.payload = await buffer(streamOf(response)) },
    body: 'file',
    kept: keptForSameBytes
  },
  'a 304': {
    act: (_response, reply) => reply.code(304).send(),
    body: '',
    kept: ['etag', ...keptForSameStatus]
  },
  'the same body': {
    act: ({ payload }, reply) => reply.send(payload),
    body: 'file',
    kept: allNames
  }
}

test('a new body loses the headers of the old one, and a new status also its disposition and caching', async (t) => {
  for (const [replacement, { oldStatus = 200, act, body, kept }] of Object.entries(replacements)) {
    for (const handler of [sendDownload(oldStatus), proxyDownload(oldStatus)]) {
      const response = await answerThrough(t, afterNext(act), handler)
      t.match(response.body, body, replacement)
      t.strictSame(allNames.filter((name) => response.headers.has(name)), kept, replacement)
    }
  }
})

test('a web stream that a layer pipes through a transform keeps its encoding', async (t) => {
  const layer = afterNext((response) => { response.payload = response.payload.pipeThrough(new TransformStream()) })
  const { body } = await answerThrough(t, layer, async (_request, reply) => {
    reply.headers(downloadHeaders)
    return new Blob([gzipSync('file')]).stream()
  })
  t.equal(body, 'file')
})

test('a header that forbids caching stays, and so does one that a layer sets before it throws', async (t) => {
  const layer = afterNext((_response, reply) => {
    reply.header('ETag', '"2"')
    throw new Error('no')
  })
  const { headers } = await answerThrough(t, layer, async (_request, reply) => {
    reply.header('cache-control', 'private, no-store')
    return 'body'
  })
  t.equal(headers.get('cache-control'), 'private, no-store')
  t.equal(headers.get('etag'), '"2"')
})

/** Sets some headers on the reply, and returns a web Response that has others. */
async function returnResponse (_request, reply) {
  reply.header('set-cookie', 'own=1').header('x-both', 'reply')
  const headers = [
    ['cache-control', 'public'],
    ['x-secret', '1'],
    ['x-both', 'response'],
    ['set-cookie', 'a=1'],
    ['set-cookie', 'b=2'],
    ['connection', 'keep-alive']
  ]
  return new Response('body', { status: 201, headers })
}

test('a layer can read, set and remove the headers of a web Response on the reply', async (t) => {
  const layer = afterNext((_response, reply) => {
    reply.header('x-seen', reply.getHeader('cache-control'))
    reply.header('cache-control', 'no-store')
    reply.removeHeader('x-secret')
    reply.header('set-cookie', 'c=3')
  })
  const { status, body, headers } = await answerThrough(t, layer, returnResponse)
  t.equal(status, 201)
  t.equal(body, 'body')
  t.equal(headers.get('x-seen'), 'public')
  t.equal(headers.get('cache-control'), 'no-store')
  t.equal(headers.get('x-secret'), null)
  t.equal(headers.get('x-both'), 'response')
  t.strictSame(headers.getSetCookie(), ['own=1', 'a=1', 'b=2', 'c=3'])
})

test('the cookies of a web Response go out once if no layer touches it', async (t) => {
  const { headers } = await answerThrough(t, afterNext(() => {}), returnResponse)
  t.strictSame(headers.getSetCookie(), ['own=1', 'a=1', 'b=2'])
})

test('the cookies of a web Response go with it when a layer sends another', async (t) => {
  const layer = afterNext((_response, reply) => reply.send(new Response('new')))
  const { headers } = await answerThrough(t, layer, returnResponse)
  t.strictSame(headers.getSetCookie(), ['own=1'])
})

test('a layer can remove a header of a web Response that has no body', async (t) => {
  const layer = afterNext((_response, reply) => { reply.removeHeader('x-gone') })
  const { headers } = await answerThrough(t, layer, async () => new Response(null, { headers: { 'x-gone': '1' } }))
  t.equal(headers.get('x-gone'), null)
})

test('sendFile after next() is logged as too late, and a stream of the file works', async (t) => {
  const root = t.testdir({ '500.html': 'sorry' })
  const sendFile = afterNext((_response, reply) => reply.sendFile('500.html'))
  const sendStream = afterNext((_response, reply) => reply.type('text/html').send(createReadStream(`${root}/500.html`)))
  const logged = latch()
  async function handler (_request, reply) {
    reply.log.error = ({ err }) => {
      if (err.code !== undefined) logged.open(err)
    }
    throw new Error('internal')
  }

  const app = await middlewareApp(t)
  await app.register(require('@fastify/static'), { root, serve: false })
  app.get('/stream', { config: { middleware: sendStream } }, handler)
  app.get('/late', { config: { middleware: sendFile } }, handler)

  t.match(await call(app, '/stream'), { statusCode: 500, body: 'sorry' })
  await call(app, '/late')
  t.match(await logged, { code: 'FST_DEFER_INVALID_MIDDLEWARE', message: /after its turn had ended.*send a stream/ })
})
