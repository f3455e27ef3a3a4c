'use strict'

const { once } = require('node:events')
const http = require('node:http')
const { Readable } = require('node:stream')
const { text } = require('node:stream/consumers')
const { test } = require('tap')
const { bareApp, middlewareApp } = require('../helpers/app')
const { listen } = require('../helpers/client')
const { afterNext, answerThrough } = require('../helpers/layers')

const JSON_TYPE = 'application/json; charset=utf-8'
const TEXT_TYPE = 'text/plain; charset=utf-8'

const types = [
  undefined,
  JSON_TYPE,
  TEXT_TYPE,
  'application/octet-stream',
  'application/json',
  'application/problem+json',
  'text/plain',
  'text/html; charset=utf-8',
  'text/csv',
  'image/png'
]

const payloads = {
  'a string': () => '{"n":1}',
  'an empty string': () => '',
  'a Buffer': () => Buffer.from('bytes'),
  'a typed array': () => new Uint8Array([65, 66]),
  'an object': () => ({ n: 1 }),
  'a number': () => 1,
  null: () => null,
  nothing: () => undefined,
  'a Node stream': () => Readable.from(['streamed']),
  'a web stream': () => new Blob(['streamed']).stream(),
  'a Response': () => new Response('fetched', { headers: { 'content-type': 'text/x-fetched' } })
}

/** Each has a payload of a kind, sent with a type. */
const cases = Object.keys(payloads).flatMap((kind) => types.map((type) => ({ kind, type })))

function sendCase (reply) {
  const { kind, type } = cases[reply.request.params.index]
  if (type !== undefined) reply.type(type)
  reply.send(payloads[kind]())
}

/** Where Fastify refuses a case, only the status counts. For so many requests, `fetch` would be slow. */
async function answerOf (url, method) {
  const [response] = await once(http.request(url, { method }).end(), 'response')
  const body = await text(response)
  const { date, ...head } = response.headers
  return response.statusCode === 500 ? { status: 500 } : { status: response.statusCode, head, body }
}

async function answersOf (app) {
  const origin = await listen(app)
  const answers = {}
  for (const [index, { kind, type }] of cases.entries()) {
    // Fastify's own HEAD routes cannot take null.
    for (const method of kind === 'null' ? ['GET'] : ['GET', 'HEAD']) {
      answers[`${method} of ${kind} as ${type}`] = await answerOf(`${origin}/${index}`, method)
    }
  }
  return answers
}

const journeys = {
  'that passes a layer': {
    handler: (_request, reply) => sendCase(reply),
    act () {}
  },
  'that a layer sends again unchanged': {
    handler: (_request, reply) => sendCase(reply),
    act: ({ payload }, reply) => reply.send(payload)
  },
  'that a layer sends in place of JSON': {
    handler: async () => ({ old: true }),
    act: (_response, reply) => sendCase(reply)
  },
  'that a layer sends in place of text': {
    handler: async () => 'old',
    act: (_response, reply) => sendCase(reply)
  }
}

test('each kind of payload has the head and body that it has on bare Fastify, with each content type', async (t) => {
  const expected = await answersOf(bareApp(t).get('/:index', (_request, reply) => sendCase(reply)))
  const statuses = Object.values(expected).map(({ status }) => status)
  t.ok(statuses.filter((status) => status === 200).length > statuses.length * 0.75, 'Fastify sends most of the cases')

  for (const [journey, { handler, act }] of Object.entries(journeys)) {
    const app = await middlewareApp(t, { use: [afterNext(act)] })
    app.get('/:index', handler)
    t.strictSame(await answersOf(app), expected, `a payload ${journey}`)
  }
})

const setters = {
  'reply.type': (reply) => reply.type(JSON_TYPE),
  'reply.header': (reply) => reply.header('Content-Type', JSON_TYPE),
  'reply.headers': (reply) => reply.headers({ 'content-type': JSON_TYPE }),
  'reply.raw.setHeader': (reply) => reply.raw.setHeader('content-type', JSON_TYPE)
}

const handlers = {
  text: async () => 'old',
  JSON: async () => ({ old: true }),
  'a Response of the same type': async () => new Response('{}', { headers: { 'content-type': JSON_TYPE } })
}

for (const [setter, setType] of Object.entries(setters)) {
  test(`a type that a layer sets with ${setter} stays, although Fastify could have chosen it`, async (t) => {
    const layer = afterNext((_response, reply) => {
      setType(reply)
      reply.send('{"new":true}')
    })
    for (const [old, handler] of Object.entries(handlers)) {
      const { headers } = await answerThrough(t, layer, handler)
      t.equal(headers.get('content-type'), JSON_TYPE, `over ${old}`)
    }
  })
}

test('a type that a layer sets before next() stays for what it sends afterwards, if that can have it', async (t) => {
  const sending = (type, payload) => async (_request, reply, next) => {
    reply.type(type)
    await next()
    reply.send(payload)
  }
  const json = await answerThrough(t, sending(JSON_TYPE, '{}'), handlers.text)
  t.equal(json.headers.get('content-type'), JSON_TYPE)

  const object = await answerThrough(t, sending('application/octet-stream', { n: 1 }), handlers.text)
  t.equal(object.headers.get('content-type'), JSON_TYPE, 'an object is serialized as JSON')
})

test('a layer that sends the payload again with another status keeps its type and its body', async (t) => {
  const accept = afterNext(({ payload }, reply) => reply.code(202).send(payload))
  const serializing = async (_request, reply) => reply.type(JSON_TYPE).serializer(JSON.stringify).send({})
  const bodies = [
    [handlers.JSON, '{"old":true}'],
    [handlers['a Response of the same type'], '{}'],
    [serializing, '{}']
  ]
  for (const [handler, expected] of bodies) {
    const { status, headers, body } = await answerThrough(t, accept, handler)
    t.equal(status, 202)
    t.equal(headers.get('content-type'), JSON_TYPE)
    t.equal(body, expected)
  }
})

test('a layer can give a type to a web Response that it sends again', async (t) => {
  const retype = afterNext(({ payload }, reply) => reply.type(TEXT_TYPE).send(payload))
  const { headers } = await answerThrough(t, retype, handlers['a Response of the same type'])
  t.equal(headers.get('content-type'), TEXT_TYPE)
})
