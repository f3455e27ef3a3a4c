'use strict'

// Requests that never get an answer, and a close that has to decide whether to wait for them.

const { once } = require('node:events')
const { test } = require('tap')
const { buildApp, call, counts, latch, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')

test('close does not wait for an unanswered request whose route has never deferred', async (t) => {
  const silentHandlers = [() => {}, (_request, reply) => reply, async (_request, reply) => reply]
  const inject = (app) => { app.inject('/').end() }
  const overSocket = (app) => transports['HTTP/1.1'].start(app, '/')
  for (const handler of silentHandlers) {
    for (const start of [inject, overSocket]) {
      const app = await buildApp(t, { shutdownTimeout: 2 ** 31 - 1, timeout: 0 })
      const started = latch()
      app.get('/', (request, reply) => {
        started.open()
        return handler(request, reply)
      })
      await start(app)
      await started
      await t.resolves(app.close())
    }
  }
})

test('close waits for an unanswered request whose route has deferred before', async (t) => {
  const app = await buildApp(t)
  let answer = Promise.resolve()
  app.get('/', (request, reply) => {
    answer.then(() => {
      request.defer(() => {})
      reply.send('')
    })
  })
  await call(app)
  answer = once(app.server, 'close').then(() => turns(3))
  app.inject('/').end()
  await turns(3)
  await app.close()
  t.strictSame(counts(app), { completed: 2 })
})

test('close does not wait for a request that its error handler has destroyed', async (t) => {
  const waysToDestroy = [
    (request) => request.raw.destroy(),
    (request) => request.socket.destroy(),
    (_request, reply) => reply.raw.destroy()
  ]
  for (const destroy of waysToDestroy) {
    for (const handler of [() => { throw new Error('no') }, async () => { throw new Error('no') }]) {
      const app = await buildApp(t, { shutdownTimeout: 2 ** 31 - 1, timeout: 0 })
      app.setErrorHandler((_error, request, reply) => { destroy(request, reply) })
      app.get('/', handler)
      const client = await transports['HTTP/1.1'].start(app, '/')
      await client.closed
      await app.close()
      t.strictSame(app.logs, [])
    }
  }
})

test('a close that has to wait for a request says which', async (t) => {
  const app = await buildApp(t, { timeout: 0 })
  const started = latch()
  const logged = latch()
  app.get('/stuck', (request) => {
    request.log.warn = (fields, message) => logged.open({ ...fields, message })
    started.open()
    return logged
  })
  const client = await transports['HTTP/1.1'].start(app, '/stuck')
  await started
  await client.hangUp()
  await app.close()
  t.match(await logged, { route: 'GET /stuck', requests: 1, message: /close\(\) is waiting/ })
})

test('a close that waits only for work does not say that it waits for a request', async (t) => {
  const app = await buildApp(t)
  const mayEnd = latch()
  app.get('/', async (request) => {
    request.defer(() => mayEnd)
    return 'ordered'
  })
  await app.inject('/')

  // The close looks for unanswered requests after a second. Here it does so at once.
  const { setTimeout } = global
  t.capture(global, 'setTimeout', (fn, ms) => ms === 1_000 ? setTimeout(() => mayEnd.open(fn())) : setTimeout(fn, ms))
  await app.close()
  t.strictSame(app.logs, [])
})
