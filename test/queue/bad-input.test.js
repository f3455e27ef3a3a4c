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
const boot = (options) => Fastify().register(deferPlugin).register(queuePlugin, options).ready()
const invalidOption = { code: 'FST_DEFER_INVALID_OPTION' }

test('bad options fail the boot', async (t) => {
  await t.rejects(Fastify().register(queuePlugin, { jobs }).ready(), { code: 'FST_DEFER_MISSING_CORE' })
  const bad = [
    { jobs: undefined }, { jobs: [] }, { jobs: new Map() }, { jobs: { work: 'path' } }, { queueName: 'a:b' }, { queueName: '' }, { enqueueTimeout: 0 }, { enqueueTimeout: '2000' },
    { maxPayloadBytes: -1 }, { connection: 6379 }, { connection: null }, { connection: { url: 'x' } }, { connection: { keyPrefix: 'x' } }, { connection: new EventEmitter() }, { redis: '' },
    { connection: { defineCommand () {}, options: { keyPrefix: 'x' } } }, { connection: { connectTimeout: 'soon' } }, { telemetry: {} }, { fake: 1 }, { maxWaiting: 0 },
    { poolSize: 0 }, { worker: 'true' }, { worker: { connection: 'redis://127.0.0.1:1' } }, { worker: { concurrency: 0 } },
    { jobs: { work: {} } }, { jobs: { work: { handler () {}, attempts: 0 } } }, { jobs: { work: { handler () {}, delay: 1 } } }
  ]
  for (const options of bad) await t.rejects(boot({ jobs, ...options }), invalidOption, inspect(options))
})

test('a bad URL fails the boot without showing its password', async (t) => {
  const urls = ['', 'user:hunter2@127.0.0.1', 'http://:hunter2@127.0.0.1', 'redis://:hunter2@', 'redis:hunter2', 'redis://:hunter2@127.0.0.1:port', 'redis://:hunter2%@127.0.0.1', 'redis://:hunter2@127.0.0.1/db',
    'redis://:hunter2@127.0.0.1?connectTimeout=soon', 'redis://:hunter2@127.0.0.1?keyPrefix=a', 'redis://:hunter2@127.0.0.1?retryStrategy=none', 'postgres:hunter2', 'postgres://app:hunter2@127.0.0.1:port']
  for (const connection of urls) {
    for (const error of [await boot({ jobs, connection }).catch((error) => error), await queuePlugin.createWorker({ jobs, connection }).catch((error) => error)]) {
      t.match(error, { ...invalidOption, message: /'connection' takes a URL/ })
      t.notMatch(inspect(error), 'hunter2')
    }
  }
})

test('createWorker checks its options before it connects', async (t) => {
  const connection = 'redis://127.0.0.1:1'
  const bad = [undefined, { jobs }, { connection }, { jobs, connection, concurrency: 0 }, { jobs, connection, workerOptions: { prefix: 'x' } }, { jobs, connection, shutdownTimeout: -1 }]
  for (const options of bad) await t.rejects(queuePlugin.createWorker(options), invalidOption)
})

test('a connection that is undefined is warned about', async (t) => {
  t.match((await queueApp(t, { jobs, connection: undefined })).logs, [{ level: 40, msg: /not durable/ }])
  t.strictSame((await queueApp(t, { jobs })).logs, [])
})

test('a bad dispatch throws at the call, shows no payload and loses no other job', async (t) => {
  const app = await queueApp(t, { jobs, maxPayloadBytes: 100 })
  const circular = { secret: 'hidden' }
  circular.self = circular
  const cases = [
    [['wrok'], 'UNKNOWN_JOB', /'wrok'.*which has: 'work'/],
    [['constructor'], 'UNKNOWN_JOB', /'constructor'/],
    [[jobs.work], 'INVALID_ARGUMENT', /takes a string/],
    [['work', 'é'.repeat(50)], 'PAYLOAD_TOO_LARGE', /102 bytes, and the limit is 100/],
    [['work', circular], 'INVALID_PAYLOAD', /^(?!.*hidden).*circular/],
    [['work', { id: 1n }], 'INVALID_PAYLOAD', /found BigInt at key 'id'/],
    [['work', { tags: new Set() }], 'INVALID_PAYLOAD', /found Set at key 'tags'/],
    [['work', [NaN]], 'INVALID_PAYLOAD', /found NaN/],
    [['work', () => {}], 'INVALID_PAYLOAD', /found Function\./],
    [['work', Promise.resolve()], 'INVALID_PAYLOAD', /found Promise/],
    [['work', {}, { attempts: 0 }], 'INVALID_ARGUMENT', /'attempts'/],
    [['work', {}, { backoff: { type: 'linear', delay: 1 } }], 'INVALID_ARGUMENT', /'backoff'/],
    ...[NaN, -Infinity, 2 ** 53, '1'].map((delay) => [['work', {}, { delay }], 'INVALID_ARGUMENT', /'delay'/]),
    [['work', { at: new Date(NaN) }], 'INVALID_PAYLOAD', /found an invalid Date at key 'at'/],
    [['work', {}, { jobId: 'a' }], 'INVALID_ARGUMENT', /no option 'jobId'/],
    [['work', {}, { id: 42 }], 'INVALID_ARGUMENT', /'id'.*42 \(convert it with String/],
    ...['', 'x'.repeat(257)].map((id) => [['work', {}, { id }], 'INVALID_ARGUMENT', /1 to 256 characters/]),
    ...[-1, 1.5, 2 ** 21].map((priority) => [['work', {}, { priority }], 'INVALID_ARGUMENT', /'priority'/]),
    ...[100, { key: 'a' }, { key: 'a', ms: 0 }, { key: 1, ms: 1 }].map((debounce) => [['work', {}, { debounce }], 'INVALID_ARGUMENT', /'debounce' takes { key, ms }/])
  ]
  app.get('/', async (request) => {
    request.dispatch('work', 'é'.repeat(49))
    for (const [args, code, message] of cases) t.throws(() => request.dispatch(...args), { code: `FST_DEFER_${code}`, message })
    return ''
  })
  await call(app)
  t.strictSame(counts(app), { completed: 1 })
})

test('the default payload limit is 1 MiB', async (t) => {
  const app = await queueApp(t, { jobs })
  app.get('/:length', async (request) => request.dispatch('work', 'x'.repeat(request.params.length)) && '')
  t.equal((await call(app, `/${2 ** 20 - 2}`)).statusCode, 200)
  t.equal((await call(app, `/${2 ** 20 - 1}`)).json().code, 'FST_DEFER_PAYLOAD_TOO_LARGE')
})

test('a bad argument of deferQueue is an error that says what it takes, and a fake queue has no jobs', async (t) => {
  const { deferQueue: queue } = await queueApp(t, { jobs, fake: true, worker: true })
  const cases = [['list', { state: 'delayed' }, /'waiting' or 'running'/], ['list', { limit: 1_001 }, /from 1 to 1000/], ['list', { offset: -1 }, /from 0 up/], ['list', 'failed', /an object/], ['retry', 42, /String\(\)/], ['cancel', undefined, /a string/]]
  for (const [method, argument, message] of cases) await t.rejects(queue[method](argument), { code: 'FST_DEFER_INVALID_ARGUMENT', message })
  t.strictSame([await queue.count(), await queue.list(), await queue.retry('a'), await queue.cancel('a'), queue.worker], [{ waiting: 0, running: 0, completed: 0, failed: 0 }, [], false, false, undefined])
})

test("a second queue needs a scope of its own, and the app's own decorators are no obstacle", async (t) => {
  const app = await queueApp(t, { jobs })
  for (const name of ['jobs', 'queue', 'cancelJob', 'listJobs']) app.decorate(name, name)
  await t.resolves(app.register(async (scope) => scope.register(queuePlugin, { jobs, queueName: 'slow' })).ready())
  await t.rejects((await queueApp(t, { jobs })).register(queuePlugin, { jobs, queueName: 'slow' }).ready(), { ...invalidOption, message: /already registered.*a scope of its own/ })
})
