'use strict'

// A worker whose connections stop working without an error. The tests wait for time limits, so they run side by side.

const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { Supervisor } = require('../../dist/lib/queue/worker/supervisor')
const { nextTurn } = require('../helpers/app')
const { HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { migratedDatabases, needsPostgres, query, startPostgres } = require('../helpers/postgres')
const { startProxy } = require('../helpers/proxy')
const { jobIn, shop, startWorker } = require('../helpers/queue')
const { adminOf, needsRedis, startRedis } = require('../helpers/redis')
const { sideBySide } = require('../helpers/side-by-side')
const { errorLogged, errorsIn, eventually, workingQueue } = require('../helpers/working-queue')

const { test } = sideBySide(tap, 16)
const limits = lowerLimits(tap, { answerTimeout: 3_000, statementTimeout: 2_000, recoveryTime: 0 })

/** A job with this delay makes the worker's waits as long as they get, so that no timer of its own wakes it. */
const A_DAY = 86_400_000

async function proxyToRedis (t) {
  return startProxy(t, await startRedis(t))
}

const migratedDatabase = migratedDatabases(tap)

async function proxyToPostgres (t) {
  const url = await migratedDatabase()
  return startProxy(t, { port: Number(new URL(url).port), url })
}

/**
 * `inUse` matches what a connection has sent once it is in use. One that PostgreSQL's pool is still opening is spared,
 * because the pool's own time limit would end it, and be logged as the cause in place of the check's.
 */
const stores = [
  { name: 'Redis', needs: needsRedis, proxyToServer: proxyToRedis, inUse: /^/ },
  { name: 'PostgreSQL', needs: needsPostgres, proxyToServer: proxyToPostgres, inUse: /job|read_only|pg_notify/ }
]

for (const { name, needs, proxyToServer, inUse } of stores) {
  test(`on ${name}, a worker whose connections go silent is unhealthy, says so and reconnects`, needs, async (t) => {
    const proxy = await proxyToServer(t)
    const { dispatch, worker, logs, ran } = await workingQueue(t, proxy.url, { enqueueTimeout: 2_000 })
    await dispatch('never', { delay: A_DAY })

    logs.entries.length = 0
    proxy.silence(inUse)
    const hungCheck = `(did not answer|no notification) within ${limits.answerTimeout} ms, so the worker connects anew`
    const healthWhenLogged = errorLogged(logs, new RegExp(hungCheck)).then(() => worker.isHealthy)
    await dispatch('later')
    t.equal(await healthWhenLogged, false)

    await ran.until(1)
    await eventually(() => worker.isHealthy)
    t.ok(logs.entries.some(({ msg }) => /is back/.test(msg)))
    await worker.close()
    t.equal(worker.isHealthy, false)
  })

  test(`on ${name}, a worker whose first connection is silent says so, and connects anew`, needs, async (t) => {
    const proxy = await proxyToServer(t)
    proxy.isSilent = true
    const { worker, logs } = await startWorker(t, { jobs: {}, connection: proxy.url })
    await errorLogged(logs, /did not answer|timeout/)
    proxy.isSilent = false
    t.equal(worker.isHealthy, false)
    t.ok(await eventually(() => worker.isHealthy))
  })
}

test('on Redis, an outage that outlasts a check is logged with its own cause', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { worker, logs } = await workingQueue(t, redis.url)
  await redis.stop()
  await errorLogged(logs, /ECONNREFUSED/)
  t.equal(worker.isHealthy, false)

  // No event shows that a check has given up.
  await sleep(limits.checkInterval + 1.5 * limits.answerTimeout)
  await redis.start()
  await eventually(() => worker.isHealthy)
  t.notMatch(errorsIn(logs).join(), /did not answer/)
})

test('on Redis, a worker that is closed in a long outage never connects again', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { worker } = await startWorker(t, { jobs: {}, connection: redis.url, workerOptions: { drainDelay: 0.1 } })
  await eventually(() => worker.isHealthy)
  await redis.stop()
  // BullMQ gives up its wait for a job a second after `drainDelay`, and no event shows that.
  await sleep(1_500)
  await worker.close()

  await redis.start()
  // This is three times the pause between two attempts to connect.
  await sleep(1_500)
  t.match(await adminOf(t, redis).info('stats'), /total_connections_received:1\b/, "the only connection is the test's")
})

test('on Redis, a worker is unhealthy while its blocking connection alone is silent', needsRedis, async (t) => {
  const proxy = await proxyToRedis(t)
  const { dispatch, worker, logs, ran } = await workingQueue(t, proxy.url, { workerOptions: { drainDelay: 0.1 } })
  const admin = adminOf(t, proxy.server)
  await eventually(async () => (await admin.client('LIST')).includes('cmd=bzpopmin'))
  proxy.isSilent = true
  proxy.silence(/bzpopmin/)
  await eventually(() => !worker.isHealthy)
  await t.resolves(errorLogged(logs, /did not answer/))

  proxy.isSilent = false
  await eventually(() => worker.isHealthy)
  await dispatch('later')
  t.strictSame(await ran.until(1), ['later'])
})

test("on Redis, a worker connects anew although the user's retryStrategy has given up", needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { dispatch, worker, ran } = await workingQueue(t, { host: HOST, port: redis.port, retryStrategy: () => null })
  await redis.stop()
  await eventually(() => !worker.isHealthy)
  await redis.start()
  await dispatch('later')
  t.strictSame(await ran.until(1), ['later'])
})

test('on PostgreSQL, a worker that is no longer notified finds out', needsPostgres, async (t) => {
  const proxy = await proxyToPostgres(t)
  const { dispatch, logs, ran } = await workingQueue(t, proxy.url)
  await dispatch('never', { delay: A_DAY })
  proxy.silence(/LISTEN bullmq_jobs; /)
  await errorLogged(logs, /delivered no notification/)
  await dispatch('later')
  await t.resolves(ran.until(1))
})

test('on PostgreSQL, an app and a worker recover from an address that led to a standby', needsPostgres, async (t) => {
  const primary = await startPostgres(t)
  const proxy = await startProxy(t, primary)
  const { app, dispatch, worker, logs } = await workingQueue(t, proxy.url)

  proxy.server = await startPostgres(t, primary)
  proxy.cutAll()
  await errorLogged(logs, /read-only, as a standby is/)
  await t.rejects(app.dispatch('work'), { cause: { code: '25006' } })
  t.equal(worker.isHealthy, false)

  proxy.server = primary
  const { id } = await dispatch('later')
  t.match(await jobIn(app, id, 'completed'), { attempts: 1 })
})

for (const when of ['before', 'after']) {
  const title = `on PostgreSQL, a connection that drops ${when} a result reaches the server changes no result`
  test(title, needsPostgres, async (t) => {
    function work (outcome) {
      if (outcome === 'failed') throw new Error('its own failure')
    }
    const proxy = await proxyToPostgres(t)
    const { app, dispatch, reports, ran } = await workingQueue(t, proxy.url, { work })

    for (const outcome of ['completed', 'failed']) {
      proxy.cuts.push({ pattern: new RegExp(`move_to_${outcome}`), when })
      const { id } = await dispatch(outcome, { attempts: 1 })
      t.match(await jobIn(app, id, outcome), { attempts: 1 })
      t.equal(proxy.cuts.length, 0, 'the connection was cut')
    }
    await reports.until(1)
    t.strictSame(reports.entries.map(({ error }) => error.message), ['its own failure'])
    t.strictSame(ran.entries, ['completed', 'failed'])
  })
}

test('on PostgreSQL, a dispatch that has to wait fails only itself', needsPostgres, async (t) => {
  const { url } = await proxyToPostgres(t)
  const app = await shop(t, url, { enqueueTimeout: 3_000 })
  await eventually(() => app.dispatch('work').catch(() => false))
  await query(url, `
    create function slow() returns trigger language plpgsql as $$
      begin perform pg_sleep(case new.id when 'id-stuck' then 60 else 0.2 end); return new; end $$;
    create trigger slow before insert on bullmq.job for each row execute function slow()`)

  let hasStuckEnded = false
  const stuck = app.dispatch('work', {}, { id: 'stuck' }).finally(() => { hasStuckEnded = true })
  const dispatchThree = () => Promise.all([app.dispatch('work'), app.dispatch('work'), app.dispatch('work')])
  async function dispatchDuringAndAfter () {
    await eventually(() => dispatchThree().then(() => hasStuckEnded))
    await dispatchThree()
  }
  await Promise.all([
    t.rejects(stuck, { cause: { message: /did not answer within 3000 ms/ } }),
    t.resolves(dispatchDuringAndAfter())
  ])
})

test('on PostgreSQL, a worker whose LISTEN fails listens anew', needsPostgres, async (t) => {
  const proxy = await proxyToPostgres(t)
  proxy.cuts.push({ pattern: /LISTEN bullmq_jobs; /, when: 'before' })
  const { app, dispatch } = await workingQueue(t, proxy.url)
  const { id } = await dispatch('later')
  t.match(await jobIn(app, id, 'completed'), { attempts: 1 })
  t.equal(proxy.cuts.length, 0, 'the connection was cut')
})

test('on PostgreSQL, a worker whose poll fails says so, and polls on', needsPostgres, async (t) => {
  const proxy = await proxyToPostgres(t)
  // Its waits are so long that only a poll can wake the worker.
  const workerOptions = { drainDelay: 3_600 }
  const { dispatch, logs, ran } = await workingQueue(t, proxy.url, { poolSize: 1, workerOptions })
  proxy.cuts.push({ pattern: /AS found/, when: 'before' })
  await errorLogged(logs, /terminated|ECONNRESET/)
  await dispatch('later')
  t.strictSame(await ran.until(1), ['later'])
})

test('on PostgreSQL, a retry that the server never got is an error, not a missing job', needsPostgres, async (t) => {
  function work () {
    throw new Error('failed')
  }
  const proxy = await proxyToPostgres(t)
  const { app, dispatch } = await workingQueue(t, proxy.url, { work })
  const { id } = await dispatch('once', { attempts: 1 })
  await jobIn(app, id, 'failed')
  proxy.cuts.push({ pattern: /reprocess/, when: 'before' })
  await t.rejects(app.deferQueue.retry(id), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
})

test('failures that come together replace the connections once, and outdate the check under way', {}, async (t) => {
  const events = []
  const backend = { onProblem: ({ message }) => events.push(message) }
  const connections = { check: async () => {}, reconnect: () => events.push('reconnect') }
  const supervisor = new Supervisor(backend, connections)

  supervisor.onFailure(new Error('first'))
  supervisor.onFailure(new Error('second'))
  supervisor.stop()
  supervisor.onFailure(new Error('after the close'))
  await nextTurn()
  t.strictSame(events, ['first', 'reconnect'])
  t.equal(supervisor.hasPassed, false)
})
