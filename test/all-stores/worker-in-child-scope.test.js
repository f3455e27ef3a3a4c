'use strict'

// A child scope has another `ready` than the root, which does not wait for the app's onReady hooks.

const { test } = require('tap')
const queuePlugin = require('fastify-defer/queue')
const { buildApp } = require('../helpers/app')
const { askUntil, journal, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

test('the worker of a child scope starts after the onReady hooks of a later scope', needsRedis, async (t) => {
  const { url: connection } = await startRedis(t)
  const events = journal()
  const app = await buildApp(t)

  app.register(async (scope) => {
    await scope.register(queuePlugin, { jobs: { work: () => events.add('job') }, connection, worker: true })
    await scope.dispatch('work')
  })
  app.register(async (scope) => {
    scope.addHook('onReady', async () => {
      // A worker that had started before this one would have run the job by the time this one is healthy.
      const { worker } = await startWorker(t, { jobs: { work () {} }, connection, queueName: 'another' })
      await askUntil(() => worker.isHealthy)
      events.add('later hook')
    })
  })
  await app.ready()

  t.strictSame(await events.until(2), ['later hook', 'job'])
})
