'use strict'

const { Readable } = require('node:stream')
const { test } = require('tap')
const { middlewareApp } = require('../helpers/app')
const { listen } = require('../helpers/client')
const { queueApp } = require('../helpers/queue')
const { stoppedRedis } = require('../helpers/redis')

test('with no time limit, a layer can replace a response too', async (t) => {
  async function replace (_request, reply, next) {
    await next()
    reply.code(202).send('replaced')
  }
  const app = await middlewareApp(t, { use: [replace] })
  app.get('/', { config: { defer: { timeout: 0 } } }, async () => 'first')

  t.match(await app.inject('/'), { statusCode: 202, body: 'replaced' })
})

test('a 503 for a HEAD request claims no length if the error handler sends a stream', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} }, connection: (await stoppedRedis(t)).url })
  const errorHandler = (_error, _request, reply) => reply.send(Readable.from(['sorry']))
  app.get('/', { errorHandler }, async (request) => {
    request.dispatch('work')
    return 'ordered'
  })

  const response = await fetch(await listen(app), { method: 'HEAD' })
  t.equal(response.status, 503)
  t.equal(response.headers.get('content-length'), null)
})
