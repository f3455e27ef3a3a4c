'use strict'

// An app and a worker whose Redis is down, frozen or coming back, and what a shutdown does with their jobs.

const dns = require('node:dns')
const Module = require('node:module')
const { inspect } = require('node:util')
const tap = require('tap')
const deferPlugin = require('fastify-defer')
const queuePlugin = require('fastify-defer/queue')
const { bareApp, call, latch } = require('../helpers/app')
const { HOST } = require('../helpers/client')
const {
  askUntil, assertRecovers, assertUnavailable, inspectQueue, journal, shop, startWorker
} = require('../helpers/queue')
const { needsRedis, startRedis, stoppedRedis } = require('../helpers/redis')
const { sideBySide } = require('../helpers/side-by-side')

const { test, testAlone } = sideBySide(tap, 4)
const jobs = { work () {} }

/** Options for a shop whose test does not mean to meet `enqueueTimeout`. */
const PATIENT = { enqueueTimeout: 20_000 }

test('with Redis down, only successes that dispatched become 503, and every loss is reported', {}, async (t) => {
  const app = await shop(t, { host: HOST, port: (await stoppedRedis(t)).port })
  app.get('/deferring', async (request) => {
    request.defer(() => t.fail('the request failed'))
    request.dispatch('work')
    return ''
  })
  app.get('/failing', async (request, reply) => {
    request.dispatch('work', {}, { always: true })
    return reply.code(409).send('conflict')
  })
  app.get('/late', async (request) => {
    request.defer(() => request.dispatch('work'))
    return 'answered'
  })

  await assertUnavailable(t, app)
  t.equal((await call(app, '/deferring')).statusCode, 503)
  t.match(await call(app, '/failing'), { statusCode: 409, body: 'conflict' })
  t.match(await call(app, '/late'), { statusCode: 200, body: 'answered' })

  t.strictSame(app.reports.map(({ request }) => request.url), ['/', '/deferring', '/failing', '/late'])
  for (const report of app.reports) t.has(report, { code: 'FST_DEFER_QUEUE_UNAVAILABLE', name: 'work' })
  const { job } = app.reports[0]
  t.equal(job.attempt, 0)
  t.strictSame(job.payload, { card: 'payload-secret' }, 'the job can be saved elsewhere')
  t.equal(app.logs.filter(({ msg }) => msg === 'fastify-defer: Redis error').length, 1, 'the outage is logged once')
  await app.close()
})

test("a hook that runs before the core plugin's can dispatch", {}, async (t) => {
  const app = bareApp(t)
  app.addHook('onRequest', async (request) => request.dispatch('work'))
  app.register(deferPlugin).register(queuePlugin, { jobs, connection: (await stoppedRedis(t)).url })
  app.get('/', async (_request, reply) => { reply.send('must not be acknowledged') })
  t.equal((await app.inject('/')).json().code, 'FST_DEFER_QUEUE_UNAVAILABLE')
})

test('a job whose deadline passed before Redis came back is never sent', needsRedis, async (t) => {
  const redis = await stoppedRedis(t)
  const refused = latch()
  function retryStrategy () {
    refused.open()
    return 1_000
  }
  const app = await shop(t, { host: HOST, port: redis.port, retryStrategy }, { enqueueTimeout: 200 })
  app.get('/early', async (request) => {
    request.dispatch('work', 'early')
    return ''
  })
  await refused
  t.equal((await app.inject('/early')).statusCode, 503)
  await redis.start()
  await assertRecovers(t, app)
  const stored = await inspectQueue(t, redis).getWaiting()
  t.notOk(stored.some(({ data }) => data.payload === 'early'))
})

test('a frozen Redis gives 503 at enqueueTimeout, and the app recovers', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await shop(t, redis.url, { enqueueTimeout: 200 })
  await assertRecovers(t, app)
  redis.freeze()
  await assertUnavailable(t, app)
  t.match(app.reports.at(-1).error.cause, { message: 'Redis did not answer within 200 ms' })
  await assertUnavailable(t, app)
  redis.thaw()
  await assertRecovers(t, app)
  redis.freeze()
  await app.close()
})

test('the first request after the boot is stored before it is answered, in format version 1', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await shop(t, redis.url, { ...PATIENT, queueName: 'mail' })
  t.equal((await app.inject('/')).body, 'stored')
  const stored = await inspectQueue(t, redis, 'mail').getWaiting()
  t.equal(stored.length, 1)
  t.match(stored[0], { name: 'work', opts: { attempts: 3, backoff: { type: 'exponential', delay: 1000 } } })
  t.strictSame(stored[0].data, { v: 1, payload: { card: 'payload-secret' }, reqId: 'req-1' })
})

test('the app boots with Redis down, and recovers from that and from a later stop', needsRedis, async (t) => {
  const redis = await stoppedRedis(t)
  const app = await shop(t, redis.url, PATIENT)
  for (let outage = 0; outage < 2; outage++) {
    await assertUnavailable(t, app)
    await redis.start()
    await assertRecovers(t, app)
    const queue = inspectQueue(t, redis)
    t.equal(await queue.count(), 1, 'the refused jobs were not kept for later')
    await queue.close()
    await redis.stop()
  }
  await app.close()
})

test('many jobs from many requests are all stored, in order, before their responses', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await shop(t, redis.url, PATIENT)
  const numbers = [...Array(20).keys()]
  app.get('/many', async (request) => {
    for (const number of numbers) request.dispatch('work', number)
    return ''
  })
  await Promise.all([app.inject('/many'), app.inject('/many')])
  const stored = await inspectQueue(t, redis).getWaiting()
  t.strictSame(stored.map(({ data }) => data.payload), [...numbers, ...numbers])
})

test('a shutdown waits for a job that is being stored', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await shop(t, redis.url, PATIENT)
  const closing = latch()
  app.addHook('preClose', async () => closing.open())
  app.get('/late', async (request) => {
    request.defer(() => closing.then(() => request.dispatch('work')))
    return ''
  })
  await app.inject('/late')
  await app.close()
  t.equal(await inspectQueue(t, redis).count(), 1)
  t.strictSame(app.reports, [])
})

test('a shutdown waits for an app.dispatch that nobody awaits', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await shop(t, redis.url, PATIENT)
  await app.ready()
  const dispatched = app.dispatch('work')
  await Promise.all([app.close(), t.resolves(dispatched)])
  t.equal(await inspectQueue(t, redis).count(), 1)
})

test('no log or error shows a password or a payload', needsRedis, async (t) => {
  const setups = [
    [['--requirepass', 'other'], /WRONGPASS/],
    [['--rename-command', 'hello', '', '--rename-command', 'auth', ''], /unknown command/],
    [['--requirepass', 'hunter2', '--maxmemory', '1'], /OOM/]
  ]
  for (const [args, cause] of setups) {
    const connection = `redis://:hunter2@${HOST}:${(await startRedis(t, args)).port}`
    const app = await shop(t, connection, PATIENT)
    const { worker, logs } = await startWorker(t, { jobs, connection })
    await assertUnavailable(t, app)
    await logs.until(1)
    await Promise.all([app.close(), worker.close()])
    const errors = app.reports.map(({ error }) => error)
    const everything = inspect([app.logs, errors, logs.entries], { depth: null, maxStringLength: null })
    t.match(everything, cause)
    t.notMatch(everything, /hunter2|payload-secret/)
  }
})

test('a worker starts with Redis down and takes jobs once it is up', needsRedis, async (t) => {
  const redis = await stoppedRedis(t)
  const ran = journal()
  const { logs } = await startWorker(t, { jobs: { work: ran.add }, connection: redis.url })
  await logs.until(1)
  await redis.start()
  await assertRecovers(t, await shop(t, redis.url))
  t.strictSame(await ran.until(1), [{ card: 'payload-secret' }])
  t.match(logs.entries.at(-1), { level: 'info', msg: /Redis is back/ })
})

test('after the close, a late job is reported as abandoned, and nothing can be read', needsRedis, async (t) => {
  const app = await shop(t, (await startRedis(t)).url)
  let endedRequest
  app.get('/late', async (request) => {
    endedRequest = request
    return ''
  })
  await app.inject('/late')
  await app.close()
  endedRequest.dispatch('work')
  await askUntil(() => app.reports.length)
  t.match(app.reports, { length: 1, 0: { code: 'FST_DEFER_ABANDONED', name: 'work' } })
  const unavailable = { code: 'FST_DEFER_QUEUE_UNAVAILABLE', cause: { message: 'the app has closed' } }
  await t.rejects(app.deferQueue.count(), unavailable)
})

testAlone('a missing peer dependency fails the boot and says what to install', {}, async (t) => {
  const { url } = await stoppedRedis(t)
  const load = Module._load
  t.teardown(() => { Module._load = load })
  for (const missing of ['bullmq', 'ioredis']) {
    Module._load = (name, ...rest) => load.call(Module, name === missing ? 'not-installed' : name, ...rest)
    const message = new RegExp(`package ${missing}.*npm install bullmq ioredis`)
    await t.rejects(shop(t, url), { code: 'FST_DEFER_MISSING_PEER', message })
  }
})

testAlone('a host whose addresses all refuse is logged with the reason', {}, async (t) => {
  const { port } = await stoppedRedis(t)
  const addresses = [{ address: HOST, family: 4 }, { address: '127.0.0.2', family: 4 }]
  t.capture(dns, 'lookup', (_host, _options, done) => process.nextTick(done, null, addresses))
  const app = await shop(t, `redis://localhost:${port}`)
  await assertUnavailable(t, app)
  t.match(app.logs[0], { err: { message: 'ECONNREFUSED' } })
})

testAlone('many dispatches that are late together set off no process warning', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await shop(t, redis.url, { enqueueTimeout: 200 })
  await assertRecovers(t, app)
  const warned = t.capture(process, 'emitWarning')
  redis.freeze()
  const results = await Promise.allSettled(Array.from({ length: 30 }, () => app.dispatch('work')))
  redis.thaw()
  const codes = new Set(results.map(({ reason }) => reason.code))
  t.strictSame([...codes], ['FST_DEFER_QUEUE_UNAVAILABLE'])
  t.strictSame(warned.args(), [])
})
