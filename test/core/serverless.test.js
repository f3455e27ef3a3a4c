'use strict'

const { createReadStream } = require('node:fs')
const { join } = require('node:path')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call, counts, latch, never, nextTurn } = require('../helpers/app')
const { listen, transports } = require('../helpers/client')
const { needs } = require('../helpers/fastify')

test('inline runs callbacks and hooks before the response, by the same rules', async (t) => {
  const events = []
  const app = await buildApp(t, { inline: true, terminate: () => events.push('hook') })
  app.get('/:status', async (request, reply) => {
    request.defer(() => nextTurn().then(() => events.push(`plain, sent: ${reply.sent}`)))
    request.defer(() => { throw new Error('does not reach the client') }).always()
    return new Response('body', { status: Number(request.params.status) })
  })
  for (const status of [200, 400]) {
    const { statusCode, body } = await app.inject(`/${status}`)
    events.push(`${statusCode} ${body}`)
  }
  t.strictSame(events, ['plain, sent: true', 'hook', '200 body', 'hook', '400 body'])
  t.strictSame(counts(app), { completed: 3, failed: 2, skipped: 1 })
})

test('a route can be inline on its own, and what comes too late for it still runs', async (t) => {
  const app = await buildApp(t)
  const config = { defer: { inline: true } }
  app.get('/idle', { config }, async () => 'idle')
  app.get('/late', { config, onResponse: async (request) => { request.defer(() => {}) } }, async () => '')
  app.get('/hijacked', { config }, (request, reply) => {
    request.defer(() => {})
    reply.hijack().raw.end()
  })
  t.equal((await app.inject('/idle')).body, 'idle')
  await call(app, '/late')
  await call(app, '/hijacked')
  t.strictSame(counts(app), { completed: 2 })
})

test('holding the response does not change what Fastify would have sent', async (t) => {
  const app = await buildApp(t, { inline: true, terminate: nextTurn })
  app.get('/unreturned', async (_request, reply) => { reply.send('body') })
  const preHandler = async (_request, reply) => { reply.code(401).send('no') }
  app.get('/guarded', { preHandler }, async () => t.fail('must not run'))
  app.get('/failing-stream', async (request) => {
    const file = createReadStream(join(t.testdir(), 'missing'))
    request.defer(() => new Promise((resolve) => file.on('close', resolve)))
    return file
  })
  app.get('/bad-header', async (_request, reply) => reply.header('x-bad', 'a\nb').send('body'))
  const url = await listen(app)
  async function answer (path) {
    const response = await fetch(url + path)
    return { status: response.status, body: await response.text() }
  }
  t.strictSame(await answer('/unreturned'), { status: 200, body: 'body' })
  t.strictSame(await answer('/guarded'), { status: 401, body: 'no' })
  t.match(await answer('/failing-stream'), { status: 500, body: /no such file/ })
  t.match(await answer('/bad-header'), { status: 500 })
  t.strictSame(counts(app), { completed: 5 })
})

test('an inline hook that returns the reply does not wait for the response it holds up', async (t) => {
  const terminate = (_request, reply) => reply.header('x-hook', 'ran')
  const app = await buildApp(t, { inline: true, timeout: 0, terminate })
  app.get('/', async (_request, reply) => reply.send('body'))
  t.match(await app.inject('/'), { body: 'body', headers: { 'x-hook': 'ran' } })
})

test('inline work that outlasts handlerTimeout does not fail its response', needs.handlerTimeout, async (t) => {
  const app = await buildApp(t, { inline: true })
  app.get('/', { handlerTimeout: 5 }, async (request) => {
    request.defer(never, { timeout: 20 })
    return 'body'
  })
  const response = await fetch(await listen(app))
  t.equal(await response.text(), 'body')
  t.strictSame(counts(app), { timedOut: 1 })
})

for (const [transport, { start, server }] of Object.entries(transports)) {
  test(`inline work survives a hang-up over ${transport}`, async (t) => {
    const app = await buildApp(t, {}, server)
    const started = latch()
    const left = latch()
    const outcome = latch()
    app.get('/blocker', () => left)
    app.get('/', { config: { defer: { inline: true } } }, async (request, reply) => {
      request.defer((context) => outcome.open(context.outcome))
      started.open()
      await left
      reply.code(204)
    })
    const client = await start(app, '/')
    await started
    await client.hangUp()
    left.open()
    t.strictSame(await outcome, { ok: true, statusCode: 204, aborted: true, error: undefined })
  })
}

test('inline work that outlasts the wait for an outcome keeps its outcome', async (t) => {
  const app = await buildApp(t, { inline: true, timeout: 5 })
  const running = latch()
  const left = latch()
  function waitForHangUp () {
    running.open()
    return left
  }
  app.get('/', async (request) => {
    request.defer(waitForHangUp, { timeout: 0 })
    request.defer(never, { timeout: 20 })
    request.defer(() => {})
    return ''
  })
  const client = await transports['HTTP/1.1'].start(app, '/')
  await running
  await client.hangUp()
  left.open()
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 2, timedOut: 1 })
})

test('waitUntil gets one promise for all the work, before the response ends', async (t) => {
  const handed = []
  const app = await buildApp(t, { waitUntil: (promise) => handed.push(promise) })
  const finish = latch()
  let kept
  app.get('/idle', async () => '')
  app.get('/', { config: { defer: { terminate: nextTurn } } }, async (request) => {
    kept = request
    request.defer(() => finish)
    request.defer(() => { throw new Error('failed') })
    t.equal(handed.length, 1)
    return ''
  })
  await app.inject('/idle')
  t.equal(handed.length, 0)
  await app.inject('/')
  t.equal(await Promise.race([handed[0], nextTurn().then(nextTurn).then(() => 'waiting')]), 'waiting')
  finish.open()
  await handed[0]
  t.strictSame(counts(app), { completed: 2, failed: 1 })

  kept.defer(nextTurn)
  await handed[1]
  t.equal(app.deferStats().completed, 3, 'a late callback gets a promise of its own')
})

test('a waitUntil that throws is logged and loses nothing', async (t) => {
  const app = bareApp(t).register(deferPlugin, { waitUntil () { throw new Error('no host') } })
  app.get('/', async (request) => {
    request.defer(() => {})
    return ''
  })
  t.equal((await call(app)).statusCode, 200)
  t.match(app.logs, [{ msg: 'fastify-defer: waitUntil failed', err: { message: 'no host' } }])
  t.strictSame(counts(app), { completed: 1 })
})
