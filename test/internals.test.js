'use strict'

// If an upgrade of Fastify or Node fails one of these, lib/http/internals.ts has to follow it.

const { test } = require('tap')
const { collectContexts, contextOf, fallbackOf, seal, writtenStatus } = require('../dist/lib/http/internals')
const { bareApp } = require('./helpers/app')
const { needs } = require('./helpers/fastify')

async function liveReply (t, routeOptions = {}) {
  const app = bareApp(t)
  const listContexts = collectContexts(app, () => {})
  let live
  app.get('/', routeOptions, (_request, reply) => (live = reply).code(201).send(''))
  await app.inject('/')
  return { app, reply: live, contexts: listContexts() }
}

const descriptions = (object) => Object.getOwnPropertySymbols(object).map(({ description }) => description)

test("a route's context has what the plugin reads and wraps", async (t) => {
  const { app, reply, contexts } = await liveReply(t)
  const context = contextOf(reply.request)
  t.match(context, { config: { url: '/' }, handler: Function, errorHandler: { func: Function }, preHandler: null, preSerialization: null, onSend: null, onError: null, onResponse: null })
  t.equal(context.server, app)
  t.match(fallbackOf(context), { handler: Function })
  t.equal(fallbackOf(fallbackOf(context)), null)
  t.strictSame(contexts.map(({ config }) => config.method), ['GET', 'HEAD', undefined])
})

test('a reply has all the symbols that make up its response, and the status that was written', async (t) => {
  const { reply } = await liveReply(t)
  t.equal(writtenStatus(reply.code(500).raw), 201)
  const names = ['headers', 'trailers', 'serializer', 'hasStatusCode', 'nextErrorHandler', 'hijacked', 'isError', 'isRunningOnErrorHook']
  t.strictSame(descriptions(seal(reply)).slice(0, -1), names.map((name) => `fastify.reply.${name}`))
})

test('so has the timer of handlerTimeout', needs.handlerTimeout, async (t) => {
  t.equal(descriptions(seal((await liveReply(t)).reply)).at(-1), 'fastify.request.timeoutTimer')
})

test('a missing symbol is an error that names it', async (t) => {
  t.throws(() => contextOf({}), { code: 'FST_DEFER_UNSUPPORTED_FASTIFY', message: /fastify\.context/ })
})
