'use strict'

const { Readable } = require('node:stream')
const { test } = require('tap')
const fc = require('fast-check')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, turns } = require('../helpers/app')
const { listen } = require('../helpers/client')

const failure = (statusCode, message) => Object.assign(new Error(message), { statusCode })

// Each act is [what it does, the status or response that the model expects]. `who` is the text that it puts in the body.

const refusals = {
  sends: [(reply, _next, who) => reply.code(401).send({ who }), 401],
  'sends without returning': [(reply, _next, who) => { reply.code(401).send(who) }, 401],
  throws: [(_reply, _next, who) => { throw failure(403, who) }, 403],
  'passes an error': [(_reply, next, who) => { next(failure(403, who)) }, 403],
  'passes a string': [(_reply, next, who) => { next(who) }, 500],
  'sends and calls next': [(reply, next, who) => { reply.code(401).send({ who }) && next() }, 401]
}

const waysOut = {
  nothing: [() => {}, (before) => before],
  rethrows: [(_reply, { error }) => { if (error) throw error }, (before) => before],
  throws: [(_reply, _response, who) => { throw failure(422, who) }, (_before, who) => ({ status: 422, who })],
  'sends an error': [(reply, _response, who) => reply.send(new Error(who)), (_before, who) => ({ status: 500, who })],
  sends: [(reply, _response, who) => reply.code(451).send({ who }), (_before, who) => ({ status: 451, who })],
  'sends twice': [(reply, _response, who) => { reply.code(451).send({ who }).send('second') }, (_before, who) => ({ status: 451, who })],
  assigns: [(_reply, response, who) => { response.payload = who }, ({ status }, who) => ({ status, who })],
  'assigns a stream': [(_reply, response, who) => { response.payload = Readable.from([who]) }, ({ status }, who) => ({ status, who })]
}

const handlers = {
  returns: [async () => ({ who: '<handler>' }), 200],
  sends: [(_request, reply) => { reply.code(201).send('<handler>') }, 201],
  streams: [async (_request, reply) => reply.send(Readable.from(['<handler>'])), 200],
  throws: [async () => { throw failure(409, '<handler>') }, 409],
  'returns a Response': [async () => new Response('<handler>', { status: 202 }), 202]
}

const site = fc.record({
  hook: fc.constantFrom('onRequest', 'preValidation', 'preHandler'),
  handler: fc.constantFrom(...Object.keys(handlers)),
  slow: fc.subarray(['errorHandler', 'preSerialization', 'earlier onSend', 'later onSend']),
  layers: fc.array(fc.record({
    refusal: fc.oneof({ weight: 4, arbitrary: fc.constant(null) }, fc.constantFrom(...Object.keys(refusals))),
    wayOut: fc.constantFrom(...Object.keys(waysOut)),
    turnsIn: fc.nat(2),
    turnsOut: fc.nat(2)
  }), { minLength: 1, maxLength: 4 })
})

/** What has to happen, by the rules in docs/middleware.md. */
function model ({ handler, layers }) {
  const refuser = layers.findIndex(({ refusal }) => refusal !== null)
  const passing = [...layers.keys()].slice(0, refuser === -1 ? undefined : refuser)
  let response = refuser === -1 ? { status: handlers[handler][1], who: '<handler>' } : { status: refusals[layers[refuser].refusal][1], who: `<refusal ${refuser}>` }
  for (const at of passing.toReversed()) response = waysOut[layers[at].wayOut][1](response, `<layer ${at}>`)
  const events = [...passing.map((at) => `in ${at}`), refuser === -1 ? 'handler' : `in ${refuser}`, ...passing.toReversed().map((at) => `out ${at}`), ...layers.map((_, at) => `terminate ${at}`)]
  return { status: response.status, texts: [response.who], events }
}

function toMiddleware ({ refusal, wayOut, turnsIn, turnsOut }, at, events) {
  return {
    async handle (_request, reply, next) {
      events.push(`in ${at}`)
      if (turnsIn > 0) await turns(turnsIn)
      if (refusal !== null) return refusals[refusal][0](reply, next, `<refusal ${at}>`)
      const response = await next()
      if (turnsOut > 0) await turns(turnsOut)
      events.push(`out ${at}`)
      return waysOut[wayOut][0](reply, response, `<layer ${at}>`)
    },
    terminate: () => events.push(`terminate ${at}`)
  }
}

async function build (scope, { hook, handler, slow, layers }, events) {
  const slowly = (_request, _reply, payload) => turns(1).then(() => payload)
  if (slow.includes('earlier onSend')) scope.addHook('onSend', slowly)
  await scope.register(deferPlugin).register(middlewarePlugin, { hook, use: layers.map((layer, at) => toMiddleware(layer, at, events)) })
  if (slow.includes('later onSend')) scope.addHook('onSend', slowly)
  if (slow.includes('preSerialization')) scope.addHook('preSerialization', slowly)
  if (slow.includes('errorHandler')) scope.setErrorHandler((error, _request, reply) => turns(1).then(() => reply.code(error.statusCode ?? 500).send(error.message)))
  scope.get('/', (request, reply) => events.push('handler') && handlers[handler][0](request, reply))
}

test('random layers that refuse, throw, rethrow, replace and wait do what a simple model says', async (t) => {
  const app = bareApp(t, { logger: { level: 'silent' } })
  const sites = fc.sample(fc.noBias(site), { seed: 2026, numRuns: 800 }).map((plan) => ({ plan, events: [] }))
  sites.forEach((entry, at) => app.register((scope) => build(Object.assign(entry, { scope }).scope, entry.plan, entry.events), { prefix: `/${at}` }))
  const url = await listen(app)

  const wrong = []
  for (const [at, { plan, events, scope }] of sites.entries()) {
    const response = await fetch(`${url}/${at}`)
    const texts = (await response.text()).match(/<[^>]+>|second/g)
    await scope.drainDeferred()
    const [seen, expected] = [{ status: response.status, texts, events }, model(plan)]
    if (JSON.stringify(seen) !== JSON.stringify(expected)) wrong.push({ plan, seen, expected })
  }
  t.strictSame(wrong.slice(0, 1), [])
  t.ok(sites.filter(({ events }) => !events.includes('handler')).length > 200, 'many were refused')
})
