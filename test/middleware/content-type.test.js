'use strict'

const { Readable } = require('node:stream')
const { test } = require('tap')
const { bareApp, middlewareApp } = require('../helpers/app')
const { afterNext, answerThrough, fetchFrom } = require('../helpers/layers')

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

/** The head and body of each case. Where Fastify refuses a case, only the status counts. */
async function answersOf (app, method) {
  const answers = {}
  for (const [index, { kind, type }] of cases.entries()) {
    // Fastify's own HEAD routes cannot take null.
    if (method === 'HEAD' && kind === 'null') continue
    const { status, headers, body } = await fetchFrom(app, `/${index}`, { method })
    const { date, ...head } = Object.fromEntries(headers)
    answers[`${kind} as ${type}`] = status === 500 ? { status } : { status, head, body }
  }
  return answers
}

const bareAnswers = {}

test('bare Fastify sends most of the cases', async (t) => {
  const app = bareApp(t).get('/:index', (_request, reply) => sendCase(reply))
  bareAnswers.GET = await answersOf(app, 'GET')
  bareAnswers.HEAD = await answersOf(app, 'HEAD')
  const sent = Object.values(bareAnswers.GET).filter(({ status }) => status === 200)
  t.ok(sent.length > cases.length * 0.8)
})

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

for (const [journey, { handler, act }] of Object.entries(journeys)) {
  test(`each kind of payload ${journey} has the head that it has on bare Fastify`, async (t) => {
    const app = await middlewareApp(t, { use: [afterNext(act)] })
    app.get('/:index', handler)
    t.strictSame(await answersOf(app, 'GET'), bareAnswers.GET, 'for GET')
    t.strictSame(await answersOf(app, 'HEAD'), bareAnswers.HEAD, 'for HEAD')
  })
}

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
