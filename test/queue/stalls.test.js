'use strict'

// A worker whose connections stop working without a word. The tests wait for time limits, so they run side by side.

const { execFileSync } = require('node:child_process')
const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { Supervisor } = require('../../dist/lib/queue/worker/supervisor')
const { nextTurn } = require('../helpers/app')
const { HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { needsPostgres, newDatabase, query, startPostgres } = require('../helpers/postgres')
const { startProxy } = require('../helpers/proxy')
const { askUntil, jobIn, journal, shop, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

tap.jobs = 16

const limits = lowerLimits(tap, { statementTimeout: 2_000 })

/** tap writes a result into the options that it was given, so tests that overlap cannot share them. */
const test = (name, needs, fn) => tap.test(name, { ...needs }, fn)

let postgres
const servers = {
  Redis: [needsRedis, async (t) => startProxy(t, await startRedis(t))],
  PostgreSQL: [needsPostgres, async (t) => startProxy(t, await (postgres ??= startPostgres(tap)), await newDatabase(await postgres))]
}

const logged = (logs, pattern) => logs.until((entries) => entries.some(({ err }) => pattern.test(err?.message)))

/** Asks now and then, so as to leave the machine to the other tests. */
const eventually = (ask) => askUntil(async () => await ask() || sleep(20))

async function working (t, proxy, work = () => {}) {
  const app = await shop(t, proxy.url)
  const started = await startWorker(t, { jobs: { work }, connection: proxy.url })
  await eventually(() => started.worker.isHealthy)
  const dispatch = (options) => eventually(() => app.dispatch('work', {}, options).catch(() => false))
  return { app, dispatch, ...started }
}

for (const [name, [needs, start]] of Object.entries(servers)) {
  test(`on ${name}, a worker whose connections go silent says so, is unhealthy, and connects anew`, needs, async (t) => {
    const proxy = await start(t)
    const ran = journal()
    const { dispatch, worker, logs } = await working(t, proxy, ran.add)
    await dispatch({ delay: 86_400_000 })
    proxy.silence()
    const unhealthy = logged(logs, new RegExp(`(did not answer|no notification) within ${limits.answerTimeout} ms, so the worker connects anew`)).then(() => worker.isHealthy)
    await dispatch()
    t.equal(await unhealthy, false)
    await ran.until(1)
    await eventually(() => worker.isHealthy)
    t.ok(logs.entries.some(({ msg }) => /is back/.test(msg)))
    await worker.close()
    t.equal(worker.isHealthy, false)
  })

  test(`on ${name}, so does one whose first connection is silent`, needs, async (t) => {
    const proxy = Object.assign(await start(t), { isSilent: true })
    const { worker, logs } = await startWorker(t, { jobs: {}, connection: proxy.url })
    await logged(logs, /did not answer|timeout/)
    proxy.isSilent = false
    t.equal(worker.isHealthy, false)
    t.ok(await eventually(() => worker.isHealthy))
  })
}

test('on Redis, an outage that outlasts a check is logged with its own cause', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { worker, logs } = await working(t, redis)
  await redis.stop()
  await logged(logs, /ECONNREFUSED/)
  t.equal(worker.isHealthy, false)
  await sleep(limits.checkInterval + 1.5 * limits.answerTimeout).then(redis.start) // nothing is meant to show that a check has given up
  await eventually(() => worker.isHealthy)
  t.notMatch(logs.entries.map(({ err }) => err?.message).join(), /did not answer/)
})

test('on Redis, a worker that is closed in a long outage never connects again, which would keep its process alive', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const { worker } = await startWorker(t, { jobs: {}, connection: redis.url, workerOptions: { drainDelay: 0.1 } })
  await eventually(() => worker.isHealthy)
  await redis.stop()
  await sleep(1_500) // until BullMQ has given up its wait for a job, which nothing shows
  await worker.close()
  await redis.start().then(() => sleep(1_500)) // three times the wait between two tries
  t.match(execFileSync('redis-cli', ['-h', HOST, '-p', redis.port, 'info', 'stats'], { encoding: 'utf8' }), /total_connections_received:1\b/)
})

test('on PostgreSQL, a worker that is no longer notified finds out', needsPostgres, async (t) => {
  const proxy = await servers.PostgreSQL[1](t)
  const ran = journal()
  const { dispatch, logs } = await working(t, proxy, ran.add)
  await dispatch({ delay: 86_400_000 })
  proxy.silence(/LISTEN bullmq_jobs; /)
  await logged(logs, /delivered no notification/)
  await dispatch()
  await t.resolves(ran.until(1))
})

test('on PostgreSQL, an app and a worker recover from an address that led to a standby', needsPostgres, async (t) => {
  const primary = await startPostgres(t)
  const proxy = await startProxy(t, primary)
  const { app, dispatch, worker, logs } = await working(t, proxy)
  proxy.server = await startPostgres(t, primary)
  proxy.cutAll()
  await logged(logs, /read-only, as a standby is/)
  await t.rejects(app.dispatch('work'), { cause: { code: '25006' } })
  t.equal(worker.isHealthy, false)
  proxy.server = primary
  t.match(await jobIn(app, (await dispatch()).id, 'completed'), { attempts: 1 })
})

for (const when of ['before', 'after']) {
  test(`on PostgreSQL, a connection that drops ${when} a result reaches the server changes no result`, needsPostgres, async (t) => {
    const proxy = await servers.PostgreSQL[1](t)
    let runs = 0
    const { app, dispatch, reports } = await working(t, proxy, () => { if (++runs === 2) throw new Error('its own failure') })
    for (const [state, pattern] of [['completed', /move_to_completed/], ['failed', /move_to_failed/]]) {
      proxy.cuts.push({ pattern, when })
      t.match([await jobIn(app, (await dispatch({ attempts: 1 })).id, state), proxy.cuts.length], [{ attempts: 1 }, 0])
    }
    t.strictSame([(await reports.until(1)).map(({ error }) => error.message), runs], [['its own failure'], 2])
  })
}

test('on PostgreSQL, a dispatch that has to wait fails only itself', needsPostgres, async (t) => {
  const { url } = await servers.PostgreSQL[1](t)
  const app = await shop(t, url, { enqueueTimeout: 3_000 })
  await eventually(() => app.dispatch('work').catch(() => false))
  await query(url, `create function slow() returns trigger language plpgsql as $$ begin perform pg_sleep(case new.id when 'id-stuck' then 60 else 0.2 end); return new; end $$;
    create trigger slow before insert on bullmq.job for each row execute function slow()`)
  let isOver = false
  const stuck = t.rejects(app.dispatch('work', {}, { id: 'stuck' }).finally(() => { isOver = true }), { cause: { message: /did not answer within 3000 ms/ } })
  const others = () => Promise.all([app.dispatch('work'), app.dispatch('work'), app.dispatch('work')])
  await Promise.all([stuck, t.resolves(askUntil(() => others().then(() => isOver)).then(others))])
})

test('on PostgreSQL, a worker whose LISTEN fails listens anew', needsPostgres, async (t) => {
  const proxy = await servers.PostgreSQL[1](t)
  proxy.cuts.push({ pattern: /LISTEN bullmq_jobs; /, when: 'before' })
  const { app, dispatch } = await working(t, proxy)
  t.match([await jobIn(app, (await dispatch()).id, 'completed'), proxy.cuts.length], [{ attempts: 1 }, 0])
})

test('on PostgreSQL, a worker whose poll fails says so, and polls on', needsPostgres, async (t) => {
  const proxy = await servers.PostgreSQL[1](t)
  const ran = journal()
  const app = await shop(t, proxy.url, { enqueueTimeout: 20_000 })
  await app.dispatch('work', 'never', { delay: 86_400_000 }) // so that only a poll can wake the worker
  const { worker, logs } = await startWorker(t, { jobs: { work: ran.add }, connection: proxy.url, poolSize: 1 })
  await eventually(() => worker.isHealthy)
  proxy.cuts.push({ pattern: /AS found/, when: 'before' })
  await logged(logs, /terminated|ECONNRESET/)
  await app.dispatch('work', 'later')
  t.strictSame(await ran.until(1), ['later'])
})

test('on PostgreSQL, a retry that the server never got is an error, and not a job that was not there', needsPostgres, async (t) => {
  const proxy = await servers.PostgreSQL[1](t)
  const { app, dispatch } = await working(t, proxy, () => { throw new Error('failed') })
  const { id } = await jobIn(app, (await dispatch({ attempts: 1 })).id, 'failed')
  proxy.cuts.push({ pattern: /reprocess/, when: 'before' })
  await t.rejects(app.deferQueue.retry(id), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
})

test("on Redis, a worker connects anew although the user's retryStrategy has given up", needsRedis, async (t) => {
  const redis = await startRedis(t)
  const ran = journal()
  const { worker } = await startWorker(t, { jobs: { work: ran.add }, connection: { host: HOST, port: redis.port, retryStrategy: () => null } })
  await eventually(() => worker.isHealthy)
  await redis.stop()
  await eventually(() => !worker.isHealthy)
  await redis.start()
  await (await shop(t, redis.url)).dispatch('work', 'later')
  t.strictSame(await ran.until(1), ['later'])
})

test('the failures that one outage causes together replace the connections once, and an earlier check no longer counts', {}, async (t) => {
  const events = []
  const supervisor = new Supervisor({ onProblem: ({ message }) => events.push(message) }, { check: async () => {}, reconnect: () => events.push('reconnect') })
  for (const message of ['first', 'second']) supervisor.onFailure(new Error(message))
  supervisor.stop()
  supervisor.onFailure(new Error('after the close'))
  await nextTurn()
  t.strictSame([events, supervisor.hasPassed], [['first', 'reconnect'], false])
})
