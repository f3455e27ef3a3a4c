'use strict'

const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { buildApp, turns } = require('./app')
const { listen } = require('./client')
const { needsRedis, startRedis } = require('./redis')

// Each of these builds an app that holds every response for some turns of the event loop.

async function withInlineWork (t, serverOptions) {
  const app = await buildApp(t, { inline: true }, serverOptions)
  app.addHook('onRequest', async (request) => {
    request.defer(() => turns(3)).always()
  })
  return app
}

async function withMiddleware (t, serverOptions) {
  const app = await buildApp(t, {}, serverOptions)
  await app.register(middlewarePlugin, { use: [(_request, _reply, next) => next().then(() => turns(3))] })
  return app
}

async function withDurableJob (t, serverOptions) {
  const redis = await startRedis(t)
  const app = await buildApp(t, {}, serverOptions)
  await app.register(queuePlugin, { jobs: { work () {} }, connection: redis.url })
  app.addHook('onRequest', async (request) => {
    request.dispatch('work', {}, { always: true })
  })
  return app
}

/** Each row has what holds the response, the options for its tests, and the function that builds the app. */
const everyHolder = [
  ['inline', {}, withInlineWork],
  ['middleware', {}, withMiddleware],
  ['a durable job', needsRedis, withDurableJob]
]

/** Fetches `path`. Returns the status, the body, and the header `x-late` or else `location`, or null for neither. */
async function answerOf (app, path = '/') {
  const response = await fetch(await listen(app) + path, { redirect: 'manual' })
  const header = response.headers.get('x-late') ?? response.headers.get('location')
  return [response.status, await response.text(), header]
}

module.exports = { everyHolder, answerOf }
