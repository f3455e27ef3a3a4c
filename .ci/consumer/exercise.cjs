'use strict'

const assert = require('node:assert/strict')
const Fastify = require('fastify')

/** Runs a callback, a middleware and an in-process job, with the plugins however they were loaded. */
module.exports = async function exercise ({ deferPlugin, defer, middlewarePlugin, queuePlugin }) {
  const ran = []
  const app = Fastify()
  app.register(deferPlugin, { ambient: true })
  app.register(middlewarePlugin, { use: [middlewarePlugin.fromHook(async () => ran.push('guard')), { terminate: () => ran.push('terminate') }] })
  app.register(queuePlugin, { jobs: { note: (text) => ran.push(text) } })
  app.get('/', async (request) => {
    request.defer(() => ran.push('callback'))
    defer(() => ran.push('ambient'))
    request.dispatch('note', 'job')
    return 'ok'
  })
  const response = await fetch(await app.listen({ host: '127.0.0.1', port: 0 }))
  assert.equal(await response.text(), 'ok')
  await app.close()
  assert.deepEqual(ran.sort(), ['ambient', 'callback', 'guard', 'job', 'terminate'])

  const durable = Fastify().register(deferPlugin).register(queuePlugin, { jobs: {}, connection: 'redis://127.0.0.1:1' })
  await assert.rejects(durable.ready(), { code: 'FST_DEFER_MISSING_PEER', message: new RegExp(process.env.EXPECTED ?? 'npm install bullmq ioredis') })
}
