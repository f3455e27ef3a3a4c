'use strict'

const { Readable } = require('node:stream')
const { isDeepStrictEqual } = require('node:util')
const { test } = require('tap')
const fc = require('fast-check')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, nextTurn, turns } = require('../helpers/app')
const { fetchFrom, httpError, slowHook } = require('../helpers/layers')

const SITES = process.env.FULL_TESTS === '1' ? 800 : 150

// Whoever makes a response puts a text of its own, `who`, in the body. So the client can tell whose response it got.

/** Ways to refuse a request before `next()`, each with the status that results. */
const refusals = {
  sends: { status: 401, act: (reply, _next, who) => reply.code(401).send({ who }) },
  'sends without returning': { status: 401, act (reply, _next, who) { reply.code(401).send(who) } },
  throws: { status: 403, act (_reply, _next, who) { throw httpError(403, who) } },
  'passes an error': { status: 403, act (_reply, next, who) { next(httpError(403, who)) } },
  'passes a string': { status: 500, act (_reply, next, who) { next(who) } },
  'sends and calls next': {
    status: 401,
    act (reply, next, who) {
      reply.code(401).send({ who })
      next()
    }
  }
}

/** What a layer may do after `next()`. Without a `status` the old one stays, and with `keepsBody` the old body. */
const reactions = {
  nothing: { keepsBody: true, act () {} },
  rethrows: { keepsBody: true, act (_reply, { error }) { if (error) throw error } },
  throws: { status: 422, act (_reply, _response, who) { throw httpError(422, who) } },
  'sends an error': { status: 500, act: (reply, _response, who) => reply.send(new Error(who)) },
  sends: { status: 451, act: (reply, _response, who) => reply.code(451).send({ who }) },
  'sends twice': { status: 451, act (reply, _response, who) { reply.code(451).send({ who }).send('second') } },
  assigns: { act (_reply, response, who) { response.payload = who } },
  'assigns a stream': { act (_reply, response, who) { response.payload = Readable.from([who]) } }
}

const handlers = {
  returns: { status: 200, act: async () => ({ who: '<handler>' }) },
  sends: { status: 201, act (reply) { reply.code(201).send('<handler>') } },
  streams: { status: 200, act: async (reply) => reply.send(Readable.from(['<handler>'])) },
  throws: { status: 409, async act () { throw httpError(409, '<handler>') } },
  'returns a Response': { status: 202, act: async () => new Response('<handler>', { status: 202 }) }
}

const randomLayer = fc.record({
  refusal: fc.oneof({ weight: 4, arbitrary: fc.constant(null) }, fc.constantFrom(...Object.keys(refusals))),
  reaction: fc.constantFrom(...Object.keys(reactions)),
  turnsIn: fc.nat(2),
  turnsOut: fc.nat(2)
})

const randomSite = fc.record({
  hook: fc.constantFrom('onRequest', 'preValidation', 'preHandler'),
  handler: fc.constantFrom(...Object.keys(handlers)),
  slow: fc.subarray(['errorHandler', 'preSerialization', 'earlier onSend', 'later onSend']),
  layers: fc.array(randomLayer, { minLength: 1, maxLength: 4 })
})

/** What has to happen, by the rules in docs/middleware.md. */
function model ({ handler, layers }) {
  const refuser = layers.findIndex(({ refusal }) => refusal !== null)
  const isRefused = refuser !== -1
  const passed = [...layers.keys()].slice(0, isRefused ? refuser : undefined)

  let { status } = isRefused ? refusals[layers[refuser].refusal] : handlers[handler]
  let who = isRefused ? `<refusal ${refuser}>` : '<handler>'
  for (const index of passed.toReversed()) {
    const reaction = reactions[layers[index].reaction]
    status = reaction.status ?? status
    if (!reaction.keepsBody) who = `<layer ${index}>`
  }

  const events = [
    ...passed.map((index) => `in ${index}`),
    isRefused ? `in ${refuser}` : 'handler',
    ...passed.toReversed().map((index) => `out ${index}`),
    ...layers.map((_layer, index) => `terminate ${index}`)
  ]
  return { status, texts: [who], events }
}

function toMiddleware ({ refusal, reaction, turnsIn, turnsOut }, index, events) {
  return {
    async handle (_request, reply, next) {
      events.push(`in ${index}`)
      if (turnsIn > 0) await turns(turnsIn)
      if (refusal !== null) return refusals[refusal].act(reply, next, `<refusal ${index}>`)

      const response = await next()
      if (turnsOut > 0) await turns(turnsOut)
      events.push(`out ${index}`)
      return reactions[reaction].act(reply, response, `<layer ${index}>`)
    },
    terminate: () => events.push(`terminate ${index}`)
  }
}

async function slowErrorHandler (error, _request, reply) {
  await nextTurn()
  return reply.code(error.statusCode ?? 500).send(error.message)
}

async function buildSite (scope, { hook, handler, slow, layers }, events) {
  const use = layers.map((layer, index) => toMiddleware(layer, index, events))
  if (slow.includes('earlier onSend')) scope.addHook('onSend', slowHook)
  await scope.register(deferPlugin).register(middlewarePlugin, { hook, use })
  if (slow.includes('later onSend')) scope.addHook('onSend', slowHook)
  if (slow.includes('preSerialization')) scope.addHook('preSerialization', slowHook)
  if (slow.includes('errorHandler')) scope.setErrorHandler(slowErrorHandler)
  scope.get('/', (_request, reply) => {
    events.push('handler')
    return handlers[handler].act(reply)
  })
}

test('random layers that refuse, throw, rethrow, replace and wait do what a simple model says', async (t) => {
  const app = bareApp(t, { logger: { level: 'silent' } })
  const plans = fc.sample(fc.noBias(randomSite), { seed: 2026, numRuns: SITES })
  const sites = plans.map((plan, index) => ({ plan, prefix: `/${index}`, events: [], scope: undefined }))
  for (const site of sites) {
    app.register(async (scope) => {
      site.scope = scope
      await buildSite(scope, site.plan, site.events)
    }, { prefix: site.prefix })
  }
  await app.ready()

  const wrong = []
  for (const { plan, prefix, events, scope } of sites) {
    const { status, body } = await fetchFrom(app, prefix)
    await scope.drainDeferred()
    const seen = { status, texts: body.match(/<[^>]+>|second/g), events }
    const expected = model(plan)
    if (!isDeepStrictEqual(seen, expected)) wrong.push({ plan, seen, expected })
  }
  t.strictSame(wrong.slice(0, 1), [])

  const refused = sites.filter(({ events }) => !events.includes('handler'))
  t.ok(refused.length > SITES / 4, 'many requests were refused')
})
