'use strict'

const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { buildApp, turns } = require('./app')
const { listen } = require('./client')
const { needsRedis, startRedis } = require('./redis')

/** Each returns an app that holds every response for some turns of the event loop. */
const holders = {
  async inline (t, serverOptions) {
    const app = await buildApp(t, { inline: true }, serverOptions)
    return app.addHook('onRequest', async (request) => { request.defer(() => turns(3)).always() })
  },
  async middleware (t, serverOptions) {
    const app = await buildApp(t, {}, serverOptions)
    await app.register(middlewarePlugin, { use: [(_request, _reply, next) => next().then(() => turns(3))] })
    return app
  },
  async 'a durable job' (t, serverOptions) {
    const { url: connection } = await startRedis(t)
    const app = await buildApp(t, {}, serverOptions)
    await app.register(queuePlugin, { jobs: { work () {} }, connection })
    return app.addHook('onRequest', async (request) => { request.dispatch('work', {}, { always: true }) })
  }
}

async function answerOf (app, path = '/') {
  const response = await fetch(await listen(app) + path, { redirect: 'manual' })
  return [response.status, await response.text(), response.headers.get('x-late') ?? response.headers.get('location')]
}

/** For each: its name, the options for its tests, and the function that builds it. */
const everyHolder = Object.entries(holders).map(([name, build]) => [name, name === 'a durable job' ? needsRedis : {}, build])

module.exports = { everyHolder, answerOf }
