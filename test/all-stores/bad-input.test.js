'use strict'

const { EventEmitter } = require('node:events')
const { inspect } = require('node:util')
const { test } = require('tap')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const queuePlugin = require('fastify-defer/queue')
const { call, counts } = require('../helpers/app')
const { queueApp } = require('../helpers/queue')

const jobs = { work () {} }
const invalidOption = { code: 'FST_DEFER_INVALID_OPTION' }

const boot = (options) => Fastify().register(deferPlugin).register(queuePlugin, options).ready()

test('the queue plugin fails the boot without the core plugin', async (t) => {
  const app = Fastify().register(queuePlugin, { jobs })
  await t.rejects(app.ready(), { code: 'FST_DEFER_MISSING_CORE' })
})

test('a bad option of the queue plugin fails the boot', async (t) => {
  const badOptions = [
    { jobs: undefined },
    { jobs: [] },
    { jobs: new Map() },
    { jobs: { work: 'path' } },
    { jobs: { work: {} } },
    { jobs: { work: { handler () {}, attempts: 0 } } },
    { jobs: { work: { handler () {}, delay: 1 } } },
    { queueName: 'a:b' },
    { queueName: '' },
    { enqueueTimeout: 0 },
    { enqueueTimeout: '2000' },
    { maxPayloadBytes: -1 },
    { connection: 6379 },
    { connection: null },
    { connection: { url: 'x' } },
    { connection: { keyPrefix: 'x' } },
    { connection: new EventEmitter() },
    { connection: { defineCommand () {}, options: { keyPrefix: 'x' } } },
    { connection: { connectTimeout: 'soon' } },
    { redis: '' },
    { telemetry: {} },
    { fake: 1 },
    { maxWaiting: 0 },
    { poolSize: 0 },
    { worker: 'true' },
    { worker: { connection: 'redis://127.0.0.1:1' } },
    { worker: { concurrency: 0 } }
  ]
  for (const options of badOptions) await t.rejects(boot({ jobs, ...options }), invalidOption, inspect(options))
})

test('a bad URL fails the boot of an app and of a worker without showing its password', async (t) => {
  const badUrls = [
    '',
    'user:hunter2@127.0.0.1',
    'http://:hunter2@127.0.0.1',
    'redis://:hunter2@',
    'redis:hunter2',
    'redis://:hunter2@127.0.0.1:port',
    'redis://:hunter2%@127.0.0.1',
    'redis://:hunter2@127.0.0.1/db',
    'redis://:hunter2@127.0.0.1?connectTimeout=soon',
    'redis://:hunter2@127.0.0.1?keyPrefix=a',
    'redis://:hunter2@127.0.0.1?retryStrategy=none',
    'postgres:hunter2',
    'postgres://app:hunter2@127.0.0.1:port'
  ]
  for (const connection of badUrls) {
    for (const start of [boot, queuePlugin.createWorker]) {
      const error = await start({ jobs, connection }).catch((error) => error)
      t.match(error, { ...invalidOption, message: /'connection' takes a URL/ })
      t.notMatch(inspect(error), 'hunter2')
    }
  }
})

test('createWorker checks its options before it connects', async (t) => {
  const connection = 'redis://127.0.0.1:1'
  const badOptions = [
    undefined,
    { jobs },
    { connection },
    { jobs, connection, concurrency: 0 },
    { jobs, connection, workerOptions: { prefix: 'x' } },
    { jobs, connection, shutdownTimeout: -1 }
  ]
  for (const options of badOptions) await t.rejects(queuePlugin.createWorker(options), invalidOption)
})

test('a connection that is undefined gets a warning, and one that is left out gets none', async (t) => {
  const withUndefined = await queueApp(t, { jobs, connection: undefined })
  t.match(withUndefined.logs, [{ level: 40, msg: /not durable/ }])

  const without = await queueApp(t, { jobs })
  t.strictSame(without.logs, [])
})

test('a bad dispatch throws at the call, shows no payload and loses no other job', async (t) => {
  const circular = { secret: 'hidden' }
  circular.self = circular

  const badNames = [
    { name: 'wrok', code: 'FST_DEFER_UNKNOWN_JOB', message: /'wrok'.*which has: 'work'/ },
    { name: 'constructor', code: 'FST_DEFER_UNKNOWN_JOB', message: /'constructor'/ },
    { name: jobs.work, code: 'FST_DEFER_INVALID_ARGUMENT', message: /takes a string/ }
  ]
  const badPayloads = [
    { payload: circular, message: /^(?!.*hidden).*circular/ },
    { payload: { id: 1n }, message: /found BigInt at key 'id'/ },
    { payload: { tags: new Set() }, message: /found Set at key 'tags'/ },
    { payload: { at: new Date(NaN) }, message: /found an invalid Date at key 'at'/ },
    { payload: [NaN], message: /found NaN/ },
    { payload: () => {}, message: /found Function\./ },
    { payload: Promise.resolve(), message: /found Promise/ }
  ]
  const badOptions = [
    { option: 'attempts', values: [0], message: /'attempts'/ },
    { option: 'backoff', values: [{ type: 'linear', delay: 1 }], message: /'backoff'/ },
    { option: 'delay', values: [NaN, -Infinity, 2 ** 53, '1'], message: /'delay'/ },
    { option: 'jobId', values: ['a'], message: /no option 'jobId'/ },
    { option: 'id', values: [42], message: /'id'.*42 \(convert it with String/ },
    { option: 'id', values: ['', 'x'.repeat(257)], message: /1 to 256 characters/ },
    { option: 'priority', values: [-1, 1.5, 2 ** 21], message: /'priority'/ },
    {
      option: 'debounce',
      values: [100, { key: 'a' }, { key: 'a', ms: 0 }, { key: 1, ms: 1 }],
      message: /'debounce' takes { key, ms }/
    }
  ]

  const app = await queueApp(t, { jobs, maxPayloadBytes: 100 })
  app.get('/', async (request) => {
    // As JSON, this payload has exactly 100 bytes.
    request.dispatch('work', 'é'.repeat(49))

    t.throws(() => request.dispatch('work', 'é'.repeat(50)), {
      code: 'FST_DEFER_PAYLOAD_TOO_LARGE',
      message: /102 bytes, and the limit is 100/
    })
    for (const { name, code, message } of badNames) {
      t.throws(() => request.dispatch(name), { code, message })
    }
    for (const { payload, message } of badPayloads) {
      t.throws(() => request.dispatch('work', payload), { code: 'FST_DEFER_INVALID_PAYLOAD', message })
    }
    for (const { option, values, message } of badOptions) {
      const expected = { code: 'FST_DEFER_INVALID_ARGUMENT', message }
      for (const value of values) t.throws(() => request.dispatch('work', {}, { [option]: value }), expected)
    }
    return ''
  })

  await call(app)
  t.strictSame(counts(app), { completed: 1 })
})

test('the default payload limit is 1 MiB', async (t) => {
  const app = await queueApp(t, { jobs })
  app.get('/:length', async (request) => {
    request.dispatch('work', 'x'.repeat(request.params.length))
    return ''
  })

  // JSON adds two quotes.
  const atLimit = await call(app, `/${2 ** 20 - 2}`)
  t.equal(atLimit.statusCode, 200)
  const pastLimit = await call(app, `/${2 ** 20 - 1}`)
  t.equal(pastLimit.json().code, 'FST_DEFER_PAYLOAD_TOO_LARGE')
})

test('a method of deferQueue refuses a bad argument, and says what it takes', async (t) => {
  const { deferQueue } = await queueApp(t, { jobs, fake: true, worker: true })
  const cases = [
    { method: 'list', argument: { state: 'delayed' }, message: /'waiting' or 'running'/ },
    { method: 'list', argument: { limit: 1_001 }, message: /from 1 to 1000/ },
    { method: 'list', argument: { offset: -1 }, message: /from 0 up/ },
    { method: 'list', argument: 'failed', message: /an object/ },
    { method: 'retry', argument: 42, message: /String\(\)/ },
    { method: 'cancel', argument: undefined, message: /a string/ }
  ]
  for (const { method, argument, message } of cases) {
    await t.rejects(deferQueue[method](argument), { code: 'FST_DEFER_INVALID_ARGUMENT', message })
  }
})

test('a fake queue has no jobs and no worker', async (t) => {
  const { deferQueue } = await queueApp(t, { jobs, fake: true, worker: true })
  t.strictSame(await deferQueue.count(), { waiting: 0, running: 0, completed: 0, failed: 0 })
  t.strictSame(await deferQueue.list(), [])
  t.equal(await deferQueue.retry('a'), false)
  t.equal(await deferQueue.cancel('a'), false)
  t.equal(deferQueue.worker, undefined)
})

test("a second queue boots in a scope of its own, beside the app's own decorators", async (t) => {
  const app = await queueApp(t, { jobs })
  for (const name of ['jobs', 'queue', 'cancelJob', 'listJobs']) app.decorate(name, name)
  app.register(async (scope) => {
    await scope.register(queuePlugin, { jobs, queueName: 'slow' })
  })
  await t.resolves(app.ready())
})

test('a second queue in the same scope fails the boot', async (t) => {
  const app = await queueApp(t, { jobs })
  app.register(queuePlugin, { jobs, queueName: 'slow' })
  await t.rejects(app.ready(), { ...invalidOption, message: /already registered.*a scope of its own/ })
})
