'use strict'

// A worker whose server answers its checks, and yet refuses one of the steps that it needs.

const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { latch } = require('../helpers/app')
const { HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { migratedDatabases, needsPostgres, query } = require('../helpers/postgres')
const { assertUnavailable, jobIn, shop, startWorker } = require('../helpers/queue')
const { adminOf, needsRedis, startRedis } = require('../helpers/redis')
const { sideBySide } = require('../helpers/side-by-side')
const { errorLogged, errorsIn, eventually, workingQueue } = require('../helpers/working-queue')

const { test } = sideBySide(tap, 4)
const limits = lowerLimits(tap, { checkInterval: 50, retryDelay: 50, answerTimeout: 10_000 })

const isRecovery = ({ msg }) => / is back$/.test(msg)

/** Watches a worker through several of its retries and checks, none of which an event announces. */
async function assertStaysUnhealthy (t, { worker, logs }, cause) {
  await errorLogged(logs, cause)
  const answers = new Set()
  for (let look = 0; look < 25; look++) {
    answers.add(worker.isHealthy)
    await sleep(limits.retryDelay / 5)
  }
  t.strictSame([...answers], [false], 'it is unhealthy throughout')
  t.strictSame(errorsIn(logs), [...new Set(errorsIn(logs))], 'no error is logged twice')
  t.notOk(logs.entries.some(isRecovery), 'the server is not said to be back')
}

async function assertBecomesHealthy (t, { worker, logs }) {
  await logs.until((entries) => entries.some(isRecovery))
  t.equal(worker.isHealthy, true)
}

/** A working queue with one job that has begun, and that ends when the test calls `finish`. */
async function withRunningJob (t, connection, options) {
  const mayFinish = latch()
  const queue = await workingQueue(t, connection, { work: () => mayFinish, ...options })
  const { id } = await queue.dispatch('once', { attempts: 1 })
  await queue.ran.until(1)
  return { ...queue, id, finish: mayFinish.open }
}

const migratedDatabase = migratedDatabases(tap)

/**
 * On each store, `refuse(step)` makes the server refuse that step of a worker, until `allow()`.
 * An app on `appConnection` can store jobs meanwhile.
 */
const stores = {
  Redis: {
    needs: needsRedis,
    refusal: /NOPERM/,
    async start (t) {
      const redis = await startRedis(t)
      const admin = adminOf(t, redis)
      await admin.acl('SETUSER', 'shop', 'on', '>hunter2', '~*', '&*', '+@all')
      return {
        connection: `redis://shop:hunter2@${HOST}:${redis.port}`,
        appConnection: redis.url,
        // Fetching and recording are both scripts.
        refuse: (step) => admin.acl('SETUSER', 'shop', step === 'wait' ? '-bzpopmin' : '-@scripting'),
        allow: () => admin.acl('SETUSER', 'shop', '+@all')
      }
    }
  },
  PostgreSQL: {
    needs: needsPostgres,
    refusal: /refused by the test/,
    async start () {
      const connection = await migratedDatabase()
      const refuse = (step) => query(connection, `
        create function refuse() returns trigger language plpgsql as $$ begin raise 'refused by the test'; end $$;
        create trigger refuse before update on bullmq.job for each row
          when (new.state ${step === 'fetch' ? '=' : '<>'} 'active') execute function refuse()`)
      const allow = () => query(connection, 'drop function refuse cascade')
      return { connection, appConnection: connection, refuse, allow }
    }
  }
}

for (const [name, { needs, refusal, start }] of Object.entries(stores)) {
  test(`on ${name}, a worker is unhealthy for as long as it cannot fetch a job`, needs, async (t) => {
    const { connection, appConnection, refuse, allow } = await start(t)
    const queue = await workingQueue(t, connection)
    const app = await shop(t, appConnection, { queueName: queue.queueName, enqueueTimeout: 20_000 })
    await refuse('fetch')
    await app.dispatch('work', 'once')
    await assertStaysUnhealthy(t, queue, refusal)
    await allow()
    await assertBecomesHealthy(t, queue)
    t.strictSame(await queue.ran.until(1), ['once'])
  })

  test(`on ${name}, a worker is unhealthy for as long as it cannot record a result`, needs, async (t) => {
    const { connection, refuse, allow } = await start(t)
    const queue = await withRunningJob(t, connection)
    await refuse('record')
    queue.finish()
    await assertStaysUnhealthy(t, queue, refusal)
    await allow()
    await assertBecomesHealthy(t, queue)
    t.match(await jobIn(queue.app, queue.id, 'completed'), { attempts: 1 })
  })
}

test('on Redis, a worker is unhealthy for as long as it cannot wait for jobs', needsRedis, async (t) => {
  const { connection, refuse, allow } = await stores.Redis.start(t)
  const queue = await workingQueue(t, connection, { workerOptions: { drainDelay: 0.1 } })
  await refuse('wait')
  await assertStaysUnhealthy(t, queue, /NOPERM.*bzpopmin/)
  await allow()
  await assertBecomesHealthy(t, queue)
  await queue.dispatch('once')
  t.strictSame(await queue.ran.until(1), ['once'])
})

test('a worker is healthy again when the job whose result it could not record is gone', needsRedis, async (t) => {
  const { connection, refuse, allow } = await stores.Redis.start(t)
  const queue = await withRunningJob(t, connection)
  await refuse('record')
  queue.finish()
  await errorLogged(queue.logs, /NOPERM/)
  await adminOf(t, { url: connection }).flushall()
  await allow()
  await assertBecomesHealthy(t, queue)
})

test('a result whose job is gone is logged as refused, and leaves the worker healthy', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { worker, logs, finish } = await withRunningJob(t, redis.url)
  await adminOf(t, redis).flushall()
  finish()
  await errorLogged(logs, /Missing key for job/)
  t.match(logs.entries.at(-1), { msg: "fastify-defer: Redis refused a job's result" })
  t.equal(worker.isHealthy, true)
})

test('a worker that closes while a result is being recorded stops trying', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { worker, logs, finish } = await withRunningJob(t, redis.url)
  redis.freeze()
  finish()
  await worker.close()
  t.equal(worker.isHealthy, false)
  t.notOk(logs.entries.some(isRecovery))
})

test('a full Redis is logged with its remedy, which a dispatch is told too', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const admin = adminOf(t, redis)
  const app = await shop(t, redis.url, { enqueueTimeout: 20_000 })
  await app.dispatch('work')
  await admin.config('SET', 'maxmemory', 1)
  const started = await startWorker(t, { jobs: { work () {} }, connection: redis.url })

  const remedy = /^OOM command not allowed: Redis is full.*Raise its maxmemory/
  await assertStaysUnhealthy(t, started, remedy)
  await assertUnavailable(t, app)
  t.match(app.reports[0].error.cause, { message: remedy })
  await admin.config('SET', 'maxmemory', 0)
  await assertBecomesHealthy(t, started)
})

test('a worker whose Redis has become a replica is unhealthy, however often it reconnects', needsRedis, async (t) => {
  const primary = await startRedis(t)
  const redis = await startRedis(t)
  const admin = adminOf(t, redis)
  const queue = await workingQueue(t, redis.url)
  await admin.replicaof(HOST, primary.port)
  await assertStaysUnhealthy(t, queue, /read-only, as a replica is/)
  await admin.replicaof('NO', 'ONE')
  await t.resolves(eventually(() => queue.worker.isHealthy))
})
