'use strict'

// Whatever a handler throws fails its attempt and says why, on every store.

const tap = require('tap')
const {
  DelayedError, RateLimitError, UnrecoverableError, WaitingChildrenError, WaitingError, Worker
} = require('bullmq')
const { describeFailure } = require('../../dist/lib/queue/jobs/failure')
const { HOST } = require('../helpers/client')
const { inspectQueue, jobIn, queueApp, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')
const { everyStore } = require('../helpers/stores')

const errorWith = (members) => Object.assign(new Error('no'), members)

function withThrowingGetter (key) {
  const error = new Error('no')
  return Object.defineProperty(error, key, { get () { throw new Error('unreadable') } })
}

function revokedProxy () {
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  return proxy
}

function ownCause () {
  const error = new Error()
  return Object.assign(error, { cause: error })
}

const refused = (address) => new Error(`connect ECONNREFUSED ${address}`)

/** For each case, what is thrown and the reason that the job's record gives. */
const cases = {
  'a WaitingError': [new WaitingError('wait'), /^wait$/],
  'a DelayedError': [new DelayedError('later'), /^later$/],
  'a WaitingChildrenError': [new WaitingChildrenError('children'), /^children$/],
  'an error that is only named WaitingError': [errorWith({ name: 'WaitingError' }), /^no$/],
  'a RateLimitError': [new RateLimitError(), /bullmq:rateLimitExceeded$/],
  'a list as the message': [errorWith({ message: ['too short', { field: 'a' }] }), /^too short, { field: 'a' }$/],
  'an object as the message': [errorWith({ message: { status: 429 } }), /^{ status: 429 }$/],
  'a number as the message': [errorWith({ message: 7 }), /^7$/],
  'a symbol as the message': [errorWith({ message: Symbol('why') }), /^Symbol\(why\)$/],
  'an error that was made from an object': [new TypeError({ status: 429 }), /^TypeError$/],
  'an error with only a code': [errorWith({ message: '', code: 'EPIPE' }), /^Error: { code: 'EPIPE' }$/],
  'an error with only a cause': [new Error('', { cause: new Error('inner') }), /^Error: inner$/],
  'an error that is its own cause': [ownCause(), /^Error/],
  'a refused connection': [new AggregateError([refused('a'), refused('b')]), /ECONNREFUSED a, .*ECONNREFUSED b$/],
  'a frozen error': [Object.freeze(new Error('frozen')), /^frozen$/],
  'a name that throws': [withThrowingGetter('name'), /^no$/],
  'a stack that throws': [withThrowingGetter('stack'), /^no$/],
  'a stack that is no text': [errorWith({ stack: 1n }), /^no$/],
  'characters that PostgreSQL refuses': [new Error('a\0b\ud800'), /^a\ufffdb\ufffd$/],
  'a very long message': [new Error('x'.repeat(100_000)), /^x{8000}\.\.\.$/],
  'a revoked proxy': [revokedProxy(), /cannot be shown/],
  'a plain object': [{ status: 429, headers: { cookie: 'secret' } }, /^{ status: 429, headers: \[Object\] }$/],
  'a Response': [new Response(null, { status: 429 }), /status: 429/],
  'an object with a text of its own': [{ toString: () => 'own text' }, /^own text$/],
  'an empty object': [{}, /cannot be shown/],
  'a string': ['plain', /^plain$/],
  'an empty string': ['', /threw '', which gives no reason/],
  null: [null, /threw null/],
  undefined: [undefined, /threw undefined/]
}

for (const [store, options, start] of everyStore(tap)) {
  tap.test(`${store}: whatever a handler throws uses up its attempts, and the record says why`, options, async (t) => {
    t.capture(console, 'error') // A line that the logger cannot write goes there.
    const { app, reports } = await start(t, { work: (title) => Promise.reject(cases[title][0]) })
    const titles = Object.keys(cases)
    for (const title of titles) await app.dispatch('work', title, { id: title, attempts: 2, backoff: 0 })
    await reports.until(titles.length)
    for (const title of titles) {
      t.match(await jobIn(app, title, 'failed'), { attempts: 2, error: cases[title][1] }, title)
    }
  })

  tap.test(`${store}: onError gets the very error that was thrown`, options, async (t) => {
    const thrown = errorWith({ name: 'WaitingError', message: ['a', 'b'] })
    const { app, reports } = await start(t, { work: () => Promise.reject(thrown) })
    await app.dispatch('work', {}, { attempts: 1 })
    const [report] = await reports.until(1)
    t.equal(report.error, thrown)
    t.equal(thrown.name, 'WaitingError')
  })

  tap.test(`${store}: onError gets a thrown object, on a worker as the cause of an Error`, options, async (t) => {
    const thrown = { status: 429 }
    const { app, reports } = await start(t, { work: () => Promise.reject(thrown) })
    await app.dispatch('work', {}, { attempts: 1 })
    const [{ error }] = await reports.until(1)
    t.equal(store === 'in process' ? error : error.cause, thrown)
  })
}

tap.test('on a worker', needsRedis, async (t) => {
  const redis = await startRedis(t)

  async function failOnce (t, queueName, thrown, workerOptions) {
    const shared = { jobs: { work: () => Promise.reject(thrown) }, connection: redis.url, queueName }
    const app = await queueApp(t, { ...shared, enqueueTimeout: 20_000 })
    const { id } = await app.dispatch('work', {}, { attempts: 3, backoff: 0 })
    const { reports } = await startWorker(t, { ...shared, workerOptions })
    const [report] = await reports.until(1)
    return { report, stored: await inspectQueue(t, redis, queueName).getJob(id) }
  }

  await t.test("a subclass of BullMQ's UnrecoverableError ends the attempts", async (t) => {
    class Hopeless extends UnrecoverableError {}
    const { stored } = await failOnce(t, 'subclass', new Hopeless('no'))
    t.equal(stored.attemptsMade, 1)
  })

  await t.test("BullMQ's stack trace of a job has the causes", async (t) => {
    const cause = new Error('inner')
    const thrown = new Error('outer', { cause })
    const { stored } = await failOnce(t, 'causes', thrown)
    t.equal(stored.stacktrace.at(-1), `${thrown.stack}\nCaused by: ${cause.stack}`)
  })

  await t.test('a job that reaches a limit in workerOptions is reported as failed', async (t) => {
    const { report } = await failOnce(t, 'limit', new Error('no'), { maxStartedAttempts: 1 })
    t.equal(report.job.attempt, 1)
  })

  await t.test("a job that BullMQ fails before its handler is called is reported with BullMQ's error", async (t) => {
    const { id } = await inspectQueue(t, redis, 'started').add('work', { v: 1 }, { attempts: 3 })
    const other = new Worker('started', null, { connection: { host: HOST, port: redis.port } })
    const fetched = await other.getNextJob('token', { block: false })
    await fetched.moveToWait('token')
    await other.close()

    const options = { connection: redis.url, queueName: 'started', workerOptions: { maxStartedAttempts: 1 } }
    const { reports } = await startWorker(t, { jobs: { work () {} }, ...options })
    t.match(await reports.until(1), [{ job: { id }, error: { message: /started more than/ } }])
  })
})

tap.test('a stack shows the errors of an AggregateError, and a cause that is no error', async (t) => {
  const inner = new Error('inner', { cause: { status: 429 } })
  const outer = new AggregateError([inner])
  t.strictSame(describeFailure(outer).stack.split('\nCaused by: '), [outer.stack, inner.stack, '{ status: 429 }'])
})

tap.test('a stack is bounded, however long the chain of causes and their messages are', async (t) => {
  const endless = () => ({ message: 'x'.repeat(100_000), get cause () { return endless() } })
  t.ok(describeFailure(endless()).stack.length < 33_000)
})
