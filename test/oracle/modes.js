'use strict'

// The ways of using the plugins that must not change an app's answers. `holds` marks those that hold the response.

const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { nextTurn, turns } = require('../helpers/app')

function mode ({ holds = false, options, addOn, work }) {
  return {
    holds,
    async install (scope, watch) {
      await scope.register(deferPlugin, { onError: watch.onLoss, ...options })
      if (addOn !== undefined) await scope.register(...addOn)
      if (work === undefined) return
      scope.addHook('onRequest', (request, _reply, done) => {
        work(request, watch)
        done()
      })
    }
  }
}

const callback = (request, watch) => request.defer(({ outcome }) => watch.onOutcome(outcome)).always()
const job = (request) => request.dispatch('work', {}, { always: true })
const jobs = { work () {} }

const layers = {
  quick: [(_request, _reply, next) => next()],
  slow: [
    async (_request, _reply, next) => { await next().then(() => turns(2)) },
    { handle: (_request, _reply, next) => next().then(nextTurn), terminate () {} }
  ]
}

const modes = {
  registered: mode({}),
  callbacks: mode({ work: callback }),
  'terminate hooks': mode({ options: { terminate: nextTurn } }),
  ambient: mode({ options: { ambient: true }, work: (_request, watch) => callback(deferPlugin, watch) }),
  inline: mode({
    holds: true,
    options: { inline: true, terminate: nextTurn },
    work: (request) => request.defer(nextTurn)
  }),
  'jobs in process': mode({ addOn: [queuePlugin, { jobs }], work: job }),
  'durable jobs': mode({
    holds: true,
    addOn: [queuePlugin, { jobs, connection: process.env.REDIS_URL, enqueueTimeout: 20_000 }],
    work: job
  })
}

for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
  for (const [speed, use] of Object.entries(layers)) {
    const addOn = [middlewarePlugin, { hook, use }]
    modes[`${speed} layers at ${hook}`] = mode({ holds: true, addOn, work: callback })
  }
}

for (const hook of ['onRequest', 'preValidation', 'preHandler']) {
  modes[`fromHook at ${hook}`] = {
    guardsAt: hook,
    async install (scope, watch, guards) {
      await mode({ addOn: [middlewarePlugin, { hook }], work: callback }).install(scope, watch)
      scope.useMiddleware(guards.map(middlewarePlugin.fromHook), { only: 'app' })
    }
  }
}

module.exports = { modes }
