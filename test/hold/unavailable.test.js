'use strict'

// The 503 for a job that could not be stored comes after the app's onSend hooks, and must not run them again.

const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const fastifyPostgres = require('@fastify/postgres')
const middlewarePlugin = require('fastify-defer/middleware')
const { latch } = require('../helpers/app')
const { listen } = require('../helpers/client')
const { needsPostgres, query, startPostgres } = require('../helpers/postgres')
const { queueApp } = require('../helpers/queue')
const { needsRedis, startRedis, stoppedRedis } = require('../helpers/redis')

const jobs = { work () {} }

async function order (request) {
  request.dispatch('work')
  return { ordered: true }
}

const needsBoth = { skip: needsRedis.skip || needsPostgres.skip }

test('the 503 leaves alone the request that has since taken the pooled client', needsBoth, async (t) => {
  const [redis, postgres] = await Promise.all([startRedis(t), startPostgres(t)])
  await query(postgres.url, 'create table orders (name text)')
  const app = await queueApp(t, { jobs, connection: redis.url, enqueueTimeout: 300 })
  await app.register(fastifyPostgres, { connectionString: postgres.url, max: 1 })

  const firstHasClient = latch()
  const firstAnswered = latch()
  const transact = { pg: { transact: true } }
  app.post('/first', transact, async (request) => {
    await request.pg.query("insert into orders values ('first')")
    firstHasClient.open()
    return order(request)
  })
  app.post('/second', transact, async (request) => {
    await request.pg.query("insert into orders values ('second')")
    await firstAnswered
    return { ordered: true }
  })

  const url = await listen(app)
  redis.freeze()
  const first = fetch(`${url}/first`, { method: 'POST' }).finally(firstAnswered.open)
  await firstHasClient
  const second = fetch(`${url}/second`, { method: 'POST' })

  t.equal((await first).status, 503)
  t.equal((await second).status, 200)
  const orders = await query(postgres.url, 'select name from orders order by name')
  t.strictSame(orders, [{ name: 'first' }, { name: 'second' }])
})

const errorHandlers = {
  "Fastify's error handler": { body: /FST_DEFER_QUEUE_UNAVAILABLE/ },
  'an error handler that sends': {
    body: /^sorry$/,
    errorHandler: (_error, _request, reply) => reply.send(Buffer.from('sorry'))
  },
  'an async error handler': {
    body: /^{"sorry":503}$/,
    errorHandler: async ({ statusCode }) => ({ sorry: statusCode })
  },
  'an error handler that rethrows': {
    body: /FST_DEFER_QUEUE_UNAVAILABLE/,
    errorHandler: (error) => Promise.reject(error)
  },
  'an error handler that calls the not-found handler': {
    statusCode: 404,
    body: /not found/,
    errorHandler: (_error, _request, reply) => { reply.callNotFound() }
  }
}

for (const [title, { errorHandler, body, statusCode = 503 }] of Object.entries(errorHandlers)) {
  test(`with ${title}, the 503 passes no onError or onSend hook, and no layer`, async (t) => {
    const app = await queueApp(t, { jobs, connection: (await stoppedRedis(t)).url })
    const passed = []
    const note = (name) => async (_request, reply) => {
      passed.push(name)
      reply.header(`x-${name}`, 'set')
    }
    async function layer (request, reply, next) {
      await next()
      await note('layer')(request, reply)
    }
    app.addHook('onError', note('on-error'))
    app.addHook('onSend', note('scope-hook'))
    await app.register(middlewarePlugin, { aliases: { layer } })
    app.get('/', { errorHandler, onSend: note('route-hook'), config: { middleware: 'layer' } }, order)

    const response = await fetch(await listen(app))
    t.equal(response.status, statusCode)
    t.match(await response.text(), body)
    t.strictSame(passed, ['layer', 'scope-hook', 'route-hook'])
    t.equal(response.headers.get('x-route-hook'), 'set', 'what a hook has set on the first response stays')
  })
}

test('the 503 for a HEAD request has the length of its body, and no body', async (t) => {
  const app = await queueApp(t, { jobs, connection: (await stoppedRedis(t)).url })
  app.get('/', order)
  app.setNotFoundHandler(order)

  for (const url of ['/', '/unknown']) {
    const get = await app.inject(url)
    const head = await app.inject({ url, method: 'HEAD' })
    t.equal(head.statusCode, 503)
    t.equal(head.headers['content-length'], get.headers['content-length'])
    t.equal(head.body, '')
  }
})

test('the 503 closes the stream that it replaces, also if its own body is a stream', async (t) => {
  const app = await queueApp(t, { jobs, connection: (await stoppedRedis(t)).url })
  const invoice = new PassThrough()
  const errorHandler = (_error, _request, reply) => reply.send(Readable.from(['sorry']))
  app.get('/', { errorHandler }, async (request) => {
    request.dispatch('work')
    return invoice
  })

  const response = await fetch(await listen(app))
  t.equal(await response.text(), 'sorry')
  t.ok(invoice.destroyed)
})
