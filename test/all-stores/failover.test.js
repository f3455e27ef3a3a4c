'use strict'

// The option `failover`: a job that cannot be stored runs in this process.

const { AsyncLocalStorage } = require('node:async_hooks')
const { once } = require('node:events')
const net = require('node:net')
const { inspect } = require('node:util')
const tap = require('tap')
const { defer, deferTransaction } = require('fastify-defer')
const { dispatch } = require('fastify-defer/queue')
const { call, counts, latch, turns } = require('../helpers/app')
const { HOST } = require('../helpers/client')
const { needsPostgres } = require('../helpers/postgres')
const { startProxy } = require('../helpers/proxy')
const { askUntil, jobIn, journal, queueApp } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')
const { everyStore } = require('../helpers/stores')

const { test } = tap

const HOUR = 3_600_000

const [, redis, postgres] = everyStore(tap)

/** A server that hangs up on everyone. */
async function startDeadEnd (t) {
  const server = net.createServer((socket) => socket.destroy()).listen(0, HOST)
  t.teardown(() => { server.close() })
  await once(server, 'listening')
  return { port: server.address().port }
}

/** An app with `failover`, and the means to cut it off from its server. Its job `note` writes into `notes`. */
async function failoverApp (t, [, , , connect], { jobs, ...queueOptions } = {}, options) {
  const queue = await connect()
  const server = { url: queue.connection, port: Number(new URL(queue.connection).port) }
  const proxy = await startProxy(t, server)
  const deadEnd = await startDeadEnd(t)
  const notes = journal()
  const allJobs = { note: (text) => notes.add(text), ...jobs }
  const allOptions = { ...queue, connection: proxy.url, failover: true, jobs: allJobs, ...queueOptions }
  const app = await queueApp(t, allOptions, options)
  const isReachable = () => app.deferQueue.count().then(() => true, () => false)
  await askUntil(isReachable)

  function cutOff () {
    proxy.server = deadEnd
    proxy.cutAll()
  }
  async function reconnect () {
    proxy.server = server
    await askUntil(isReachable)
  }
  return { app, notes, proxy, cutOff, reconnect }
}

/** The same, already cut off. */
async function appInOutage (...args) {
  const started = await failoverApp(...args)
  started.cutOff()
  return started
}

const warningsOf = (app) => app.logs.filter(({ msg }) => msg.includes('runs in this process'))

for (const store of [redis, postgres]) {
  const [name, needs] = store

  test(`${name}: in an outage only successes run their jobs here, and then storing resumes`, needs, async (t) => {
    const { app, notes, cutOff, reconnect } = await failoverApp(t, store)
    app.get('/:status/:text', async (request, reply) => {
      request.dispatch('note', request.params.text)
      if (request.params.status === 'throw') throw new Error('declined')
      return reply.code(Number(request.params.status)).send()
    })
    const statusOf = async (url) => (await app.inject(url)).statusCode
    const url = await app.listen({ host: HOST, port: 0 })

    t.equal(await statusOf('/201/before'), 201)
    cutOff()
    const paths = ['/201/a', '/402/refused', '/302/b', '/throw/thrown', '/204/c']
    const responses = await Promise.all(paths.map((path) => fetch(url + path, { redirect: 'manual' })))
    await app.drainDeferred()
    await reconnect()
    t.equal(await statusOf('/201/after'), 201)
    await app.drainDeferred()

    t.strictSame(responses.map(({ status }) => status), [201, 402, 302, 500, 204])
    t.strictSame(notes.entries.toSorted(), ['a', 'b', 'c'])
    t.strictSame(await app.deferQueue.count(), { waiting: 2, running: 0, completed: 3, failed: 0 })
    t.strictSame(app.reports, [])
  })

  test(`${name}: a job fails over if the server does not answer within enqueueTimeout`, needs, async (t) => {
    const { app, notes, proxy } = await failoverApp(t, store, { enqueueTimeout: 150 })
    app.get('/', async (request) => request.dispatch('note', 'here'))
    proxy.isSilent = true
    proxy.silence()

    const response = await call(app)
    proxy.cutAll()

    t.equal(response.statusCode, 200)
    t.strictSame(notes.entries, ['here'])
  })

  test(`${name}: a shutdown waits for a job that has failed over, or reports it if not due`, needs, async (t) => {
    const [events, closing] = [[], latch()]
    async function slow () {
      await closing
      await turns(10)
      events.push('job ends')
    }
    const { app } = await appInOutage(t, store, { jobs: { slow } })
    app.addHook('preClose', async () => closing.open())
    app.addHook('onClose', async () => events.push('onClose'))
    app.get('/', async (request) => {
      request.dispatch('slow')
      request.dispatch('note', 'never', { delay: HOUR })
      return 'ok'
    })

    await app.inject('/')
    await app.close()

    t.strictSame(events, ['job ends', 'onClose'])
    t.match(app.reports, { length: 1, 0: { name: 'note', code: 'FST_DEFER_ABANDONED' } })
  })

  test(`${name}: a job that has failed over is retried, and only its last failure is reported`, needs, async (t) => {
    const attempts = []
    function broken (_payload, { attempt }) {
      attempts.push(attempt)
      throw new Error(`attempt ${attempt}`)
    }
    const { app } = await appInOutage(t, store, { jobs: { broken } })
    app.get('/', async (request) => request.dispatch('broken', {}, { attempts: 3, backoff: 1 }))

    await call(app)

    t.strictSame(attempts, [1, 2, 3])
    t.match(app.reports, { length: 1, 0: { error: { message: 'attempt 3' }, request: { url: '/' } } })
  })

  test(`${name}: a job that has failed over waits out its delay, and is dropped past maxWaiting`, needs, async (t) => {
    const { app, notes } = await appInOutage(t, store, { maxWaiting: 1 })
    app.get('/', async (request) => {
      request.dispatch('note', 'delayed', { id: 'delayed', delay: HOUR })
      request.dispatch('note', 'one too many')
      return 'ok'
    })

    const response = await app.inject('/')
    await askUntil(() => app.reports.length > 0)

    t.equal(response.statusCode, 200)
    t.match(app.reports, { length: 1, 0: { code: 'FST_DEFER_DROPPED', job: { payload: 'one too many' } } })
    t.match(await app.deferQueue.inspect('delayed'), { state: 'waiting', dueAt: Date })
    t.strictSame(notes.entries, [])
    await t.rejects(app.dispatch('note'), { code: 'FST_DEFER_DROPPED' })
  })

  test(`${name}: a job of the in-app worker has its own jobs fail over`, needs, async (t) => {
    const [started, isCutOff] = [latch(), latch()]
    async function parent () {
      started.open()
      await isCutOff
      dispatch('note', 'child')
    }
    const { app, notes, cutOff, reconnect } = await failoverApp(t, store, { jobs: { parent }, worker: true })
    await app.ready()
    await app.dispatch('parent', {}, { attempts: 1 })
    await started

    cutOff()
    isCutOff.open()
    await notes.until(1)
    await app.deferQueue.worker.dispatch('note', 'of worker.dispatch')

    t.strictSame(await notes.until(2), ['child', 'of worker.dispatch'])
    t.strictSame(app.reports, [])
    await reconnect()
  })
}

test('a job with a transaction never fails over', needsPostgres, async (t) => {
  const { app, notes } = await appInOutage(t, postgres)
  const transaction = () => Promise.reject(new Error('Connection terminated'))

  await t.rejects(app.dispatch('note', 'in a transaction', { transaction }), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
  await app.drainDeferred()

  t.strictSame(notes.entries, [])
})

// What follows happens after the store has failed, and so is the same for both.

test('a job that has failed over takes its turn among the callbacks, after the response', needsRedis, async (t) => {
  const [events, gate] = [journal(), latch()]
  function slow () {
    events.add('job')
    return gate
  }
  const { app } = await appInOutage(t, redis, { jobs: { slow } })
  t.teardown(gate.open)
  app.addHook('onResponse', async () => events.add('response'))
  app.get('/', async (request) => {
    request.defer(() => turns(5).then(() => events.add('earlier callback')))
    request.dispatch('slow')
    request.defer(() => events.until(3).then(() => events.add('later callback')))
    return 'ok'
  })

  await app.inject('/')

  t.strictSame(await events.until(4), ['response', 'earlier callback', 'job', 'later callback'])
})

test('a job that has failed over is skipped if its response breaks, unless it is always', needsRedis, async (t) => {
  const { app, notes } = await appInOutage(t, redis)
  app.get('/', async (request) => {
    request.dispatch('note', 'on success')
    request.dispatch('note', 'always', { always: true })
    return new ReadableStream({ pull: (controller) => controller.error(new Error('broken')) })
  })

  await app.inject('/').catch(() => {})
  await app.drainDeferred()

  t.equal(warningsOf(app)[0].jobId.length, 36, 'the first job had failed over')
  t.strictSame(notes.entries, ['always'])
})

test("a failed request's always job fails over, and a failed transaction's job does not", needsRedis, async (t) => {
  const { app, notes } = await appInOutage(t, redis)
  app.get('/refused', async (request, reply) => {
    request.dispatch('note', 'always', { always: true })
    return reply.code(402).send()
  })
  app.get('/open-transaction', async (request, reply) => {
    for (const text of ['committed', 'rolled back']) {
      async function order () {
        request.dispatch('note', text)
        await reply
        return text
      }
      deferTransaction(order, { succeeded: (result) => result === 'committed' })
    }
    return 'ok'
  })

  t.equal((await call(app, '/refused')).statusCode, 402)
  await call(app, '/open-transaction')

  t.strictSame(notes.entries, ['always', 'committed'])
})

test('a job that is dispatched after the response fails over', needsRedis, async (t) => {
  const { app, notes } = await appInOutage(t, redis)
  app.get('/', async (request) => {
    request.defer(() => request.dispatch('note', 'late'))
    return 'ok'
  })

  await call(app)

  t.strictSame(notes.entries, ['late'])
  t.strictSame(app.reports, [])
})

test('a job that was invoked by hand fails over once, and runs although its request fails', needsRedis, async (t) => {
  const { app, notes } = await appInOutage(t, redis)
  app.get('/', async (request) => {
    request.dispatch('note', 'invoked')
    await request.deferred.invoke()
    throw new Error('too late to stop it')
  })

  await call(app)

  t.strictSame(notes.entries, ['invoked'])
  t.strictSame(counts(app), { completed: 1 })
})

test('with inline, the response waits for a job that has failed over', needsRedis, async (t) => {
  const { app, notes } = await appInOutage(t, redis, {}, { inline: true })
  app.get('/', async (request) => request.dispatch('note', 'inline'))

  await app.inject('/')

  t.strictSame(notes.entries, ['inline'])
})

test('a route whose jobs have failed over is refused under overload', needsRedis, async (t) => {
  const gate = latch()
  const { app } = await appInOutage(t, redis, { jobs: { slow: () => gate } }, { maxPending: 1 })
  t.teardown(gate.open)
  app.get('/', async (request) => request.dispatch('slow'))

  await app.inject('/')

  t.match((await app.inject('/')).json(), { code: 'FST_DEFER_OVERLOADED' })
})

test("app.dispatch resolves, and its job runs outside the caller's async context", needsRedis, async (t) => {
  const [storage, seen] = [new AsyncLocalStorage(), []]
  const { app } = await appInOutage(t, redis, { jobs: { work: () => seen.push(storage.getStore()) } })

  const handle = await storage.run("the caller's transaction", () => app.dispatch('work', {}, { id: 'a' }))
  await app.drainDeferred()

  t.strictSame(handle, { id: 'a' })
  t.strictSame(seen, [undefined])
})

test('app.runWithDefer gives its result, and the jobs of its job fail over too', needsRedis, async (t) => {
  const { app, notes } = await appInOutage(t, redis, { jobs: { parent: () => { dispatch('note', 'child') } } })

  const result = await app.runWithDefer(() => {
    dispatch('parent')
    defer(() => notes.add('callback'))
    return 'result'
  })
  await app.drainDeferred()

  t.equal(result, 'result')
  t.strictSame(notes.entries, ['callback', 'child'])
})

test('a job that is here can be read, cancelled, retried and removed during the outage', needsRedis, async (t) => {
  const turn = latch()
  const { app, notes } = await appInOutage(t, redis, { jobs: { broken: () => Promise.reject(new Error('no')) } })
  const { deferQueue: queue } = app
  app.get('/', async (request) => {
    request.defer(() => turn)
    return request.dispatch('note', 'cancelled')
  })

  const { id } = (await app.inject('/')).json()
  t.match(await app.getJob(id), { state: 'waiting' })
  t.equal(await queue.cancel(id), true)
  turn.open()

  await app.dispatch('broken', 'its payload', { id: 'failed', attempts: 1 })
  await jobIn(app, 'failed', 'failed')
  t.match(await queue.inspect('failed'), { payload: 'its payload', stack: /^Error: no/ })
  t.equal(await queue.retry('failed'), true)
  await app.drainDeferred()
  t.equal(await queue.remove('failed'), true)

  t.strictSame(notes.entries, [])
  const unavailable = { code: 'FST_DEFER_QUEUE_UNAVAILABLE' }
  await t.rejects(app.getJob('failed'), unavailable, 'an id that is not here may be on the server')
  await t.rejects(queue.count(), unavailable)
  await t.rejects(queue.list(), unavailable)
})

test('list pages through the jobs that are here, and then through the stored ones', needsRedis, async (t) => {
  const { app, cutOff, reconnect } = await failoverApp(t, redis)
  const add = (id) => app.dispatch('note', id, { id, delay: HOUR })
  const idsOf = async (page) => (await app.deferQueue.list(page)).map(({ id }) => id)
  await add('stored 1')
  cutOff()
  for (const id of ['here 1', 'here 2', 'here 3']) await add(id)
  await reconnect()
  await add('stored 2')

  const pages = await Promise.all([0, 2, 4].map((offset) => idsOf({ state: 'waiting', limit: 2, offset })))

  t.strictSame(pages, [['here 3', 'here 2'], ['here 1', 'stored 2'], ['stored 1']])
  t.strictSame(await idsOf({ state: 'failed' }), [])
  t.equal(await app.deferQueue.cancel('stored 1'), true)
})

test('an id that has run here is not stored again when the server is back', needsRedis, async (t) => {
  const { app, notes, reconnect } = await appInOutage(t, redis)
  app.get('/', async (request) => request.dispatch('note', 'paid', { id: 'webhook:1' }))

  await call(app)
  await reconnect()
  await call(app)

  t.strictSame(notes.entries, ['paid'])
  t.strictSame(await app.deferQueue.count(), { waiting: 0, running: 0, completed: 1, failed: 0 })
})

test('the warning comes at most once a second, with the cause, a total and no payload', needsRedis, async (t) => {
  const { app } = await appInOutage(t, redis)
  const burst = () => Promise.all([1, 2, 3].map(() => app.dispatch('note', 'payload-secret')))

  await burst()
  const now = performance.now.bind(performance)
  t.capture(performance, 'now', () => now() + 1_000)
  await burst()

  t.match(warningsOf(app), {
    length: 2,
    0: { level: 40, job: 'note', failedOver: 1, err: { code: 'FST_DEFER_QUEUE_UNAVAILABLE' } },
    1: { failedOver: 4 }
  })
  t.notMatch(inspect(app.logs, { depth: null }), 'payload-secret')
})

test('a job that a running server refuses fails over, and a mistake in the call does not', needsRedis, async (t) => {
  const { url: connection } = await startRedis(t, ['--maxmemory', '1'])
  const notes = journal()
  const app = await queueApp(t, { jobs: { note: notes.add }, connection, failover: true, enqueueTimeout: 20_000 })

  await t.rejects(app.dispatch('nope'), { code: 'FST_DEFER_UNKNOWN_JOB' })
  await t.rejects(app.dispatch('note', new Set()), { code: 'FST_DEFER_INVALID_PAYLOAD' })
  await app.dispatch('note', 'refused')

  t.strictSame(await notes.until(1), ['refused'])
  t.match(warningsOf(app), [{ err: { message: /OOM/ } }])
})

test('failover changes nothing without a connection or with fake, and takes only a boolean', async (t) => {
  const jobs = { work () {} }
  const inProcess = await queueApp(t, { jobs, failover: true })
  const fake = await queueApp(t, { jobs, failover: true, fake: true, connection: 'redis://127.0.0.1:1' })

  for (const app of [inProcess, fake]) {
    await app.dispatch('work')
    await app.drainDeferred()
    t.strictSame(app.logs, [])
  }

  t.strictSame(counts(inProcess), { completed: 1 })
  t.strictSame(counts(fake), {})
  t.match(fake.dispatchedJobs(), [{ name: 'work' }])
  await t.rejects(queueApp(t, { jobs, failover: 'yes' }), { message: /'failover' takes true or false/ })
})
