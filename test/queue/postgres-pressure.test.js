'use strict'

// PostgreSQL under pressure: a locked table, a worker that vanishes, and a backlog that comes due at once.

const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { migrate } = require('fastify-defer/queue')
const { lowerLimits } = require('../helpers/limits')
const {
  connect, migratedDatabases, needsPgBouncer, needsPostgres, query, startPgBouncer
} = require('../helpers/postgres')
const { startProxy } = require('../helpers/proxy')
const { journal, shop, startWorker } = require('../helpers/queue')
const { sideBySide } = require('../helpers/side-by-side')
const { eventually } = require('../helpers/working-queue')

const { test, testAlone } = sideBySide(tap, 6)
lowerLimits(tap, { silentClientTimeout: 2_000, answerTimeout: 10_000 })

const database = migratedDatabases(tap)

const routes = [
  ['directly', needsPostgres, async (_t, url) => url],
  ['behind PgBouncer', needsPgBouncer, (t, url) => startPgBouncer(t, url, 'transaction')]
]

const POOL_SIZE = 3

const OTHER_CONNECTIONS = `select state from pg_stat_activity
  where datname = current_database() and backend_type = 'client backend' and pid <> pg_backend_pid()`

const proxyTo = (t, url) => startProxy(t, { port: new URL(url).port }, url)

async function lockJobs (t, url) {
  const client = await connect(t, url)
  await client.query('begin; lock table bullmq.job')
  return {
    /** The states of the other connections to the database. */
    async states () {
      await client.query('select pg_stat_clear_snapshot()')
      const { rows } = await client.query(OTHER_CONNECTIONS)
      return rows.map(({ state }) => state)
    },
    release: () => client.query('commit')
  }
}

function addDueJobs (url, count, data = { v: 1 }) {
  return query(url, `insert into bullmq.job (queue, id, seq, name, state, data, opts, added_at_ms, process_at_ms)
    select 'fastify-defer', 'id-' || n, nextval('bullmq.job_seq'), 'work', 'delayed', $2, '{}', 1, 1
    from generate_series(1, $1) n`, [count, data])
}

async function readyShop (t, url, options) {
  const app = await shop(t, url, options)
  await eventually(() => app.deferQueue.count().catch(() => false))
  return app
}

for (const [route, needs, open] of routes) {
  test(`dispatches that time out on a locked table ${route} leave no statement behind`, needs, async (t) => {
    const url = await database()
    const app = await readyShop(t, await open(t, url), { poolSize: POOL_SIZE, enqueueTimeout: 200 })
    const lock = await lockJobs(t, url)
    const statuses = new Set()
    let mostConnections = 0

    for (let round = 0; round < 6; round++) {
      const responses = await Promise.all(Array.from({ length: 8 }, () => app.inject('/')))
      for (const { statusCode } of responses) statuses.add(statusCode)
      mostConnections = Math.max(mostConnections, (await lock.states()).length)
    }

    t.strictSame([...statuses], [503])
    t.ok(mostConnections <= 2 * POOL_SIZE, `${mostConnections} connections`)
    await eventually(async () => !(await lock.states()).includes('active'))
    await lock.release()
    t.strictSame(await query(url, 'select id from bullmq.job'), [], 'no job is stored afterwards')
  })

  test(`a worker that vanishes in a fetch ${route} stops no other`, needs, async (t) => {
    const url = await database()
    const connection = await open(t, url)
    await addDueJobs(url, 3)
    const proxy = await proxyTo(t, connection)
    proxy.cuts.push({ pattern: /FROM move_to_active/, when: 'vanish' })
    await startWorker(t, { jobs: { work () {} }, connection: proxy.url })
    await eventually(() => proxy.isSilent)

    const ran = journal()
    const { logs } = await startWorker(t, { jobs: { work: ran.add }, connection })
    await ran.until(2)
    t.strictSame(logs.entries.filter(({ level }) => level === 'error'), [])
  })
}

test('the time that a dispatch has waited in line counts against its statement too', needsPostgres, async (t) => {
  const url = await database()
  const app = await readyShop(t, url, { poolSize: 1, enqueueTimeout: 1_000 })
  const lock = await lockJobs(t, url)

  const first = app.inject('/').end()
  await sleep(300)
  const responses = await Promise.all([first, app.inject('/')])
  // A statement that had got the whole enqueueTimeout would still be waiting after this.
  await sleep(200)
  await lock.release()

  t.match(responses, [{ statusCode: 503 }, { statusCode: 503 }])
  t.match(await eventually(() => app.deferQueue.count().catch(() => false)), { waiting: 0 })
})

test('a dispatch that times out while it waits for a busy PgBouncer is not stored later', needsPgBouncer, async (t) => {
  const url = await database()
  const pooled = await startPgBouncer(t, url, 'transaction', 'default_pool_size = 1')
  const app = await readyShop(t, pooled, { poolSize: 1, enqueueTimeout: 300 })
  const otherClient = await connect(t, pooled)

  await otherClient.query('begin')
  await t.rejects(app.dispatch('work'), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
  await otherClient.query('commit')

  t.match(await eventually(() => app.deferQueue.count().catch(() => false)), { waiting: 0 })
})

test('a worker that vanishes while it is sent a large job stops no other', {
  skip: needsPostgres.skip || (process.platform !== 'linux' && 'only Linux has tcp_user_timeout')
}, async (t) => {
  const url = await database()
  const admin = await connect(t, url)
  // The job has to be larger than the buffers of a socket, so that the server waits before its commit.
  await addDueJobs(url, 1, { v: 1, json: JSON.stringify('x'.repeat(12_000_000)) })
  const proxy = await proxyTo(t, url)
  proxy.cuts.push({ pattern: /FROM move_to_active/, when: 'vanish' })
  await startWorker(t, { jobs: { work () {} }, connection: proxy.url })
  await eventually(async () => {
    const { rowCount } = await admin.query(`${OTHER_CONNECTIONS} and wait_event = 'ClientWrite'`)
    return rowCount > 0
  })

  const ran = journal()
  await startWorker(t, { jobs: { work: (text) => ran.add(text.length) }, connection: url })
  t.strictSame(await ran.until(1), [12_000_000])
})

test('a process that vanishes in a migration stops no other for long', needsPostgres, async (t) => {
  const url = await database()
  await query(url, 'drop schema bullmq cascade')
  const proxy = await proxyTo(t, url)
  proxy.cuts.push({ pattern: /CREATE SCHEMA/, when: 'vanish' })
  await shop(t, proxy.url)
  await eventually(() => proxy.isSilent)

  await t.resolves(migrate(url))
})

testAlone("a worker's statements are cancelled at their time limit", {}, async (t) => {
  lowerLimits(t, { statementTimeout: 800, answerTimeout: 10_000 })
  const { test } = sideBySide(t, 4)

  for (const [route, needs, open] of routes) {
    test(`a worker that meets a locked table ${route} says so, keeps to its pool and recovers`, needs, async (t) => {
      const url = await database()
      await addDueJobs(url, 1)
      const lock = await lockJobs(t, url)
      const ran = journal()
      const options = { jobs: { work: () => ran.add('ran') }, poolSize: POOL_SIZE, concurrency: 5 }
      const { worker, logs } = await startWorker(t, { ...options, connection: await open(t, url) })

      await logs.until((entries) => entries.some(({ err }) => /statement timeout.*pg_locks/.test(err?.message)))
      t.equal(worker.isHealthy, false)
      t.ok((await lock.states()).length <= POOL_SIZE)
      await lock.release()
      t.strictSame(await ran.until(1), ['ran'])
      t.ok(await eventually(() => worker.isHealthy))
    })

    test(`a backlog that no single statement can promote begins to run ${route}`, needs, async (t) => {
      const url = await database()
      await addDueJobs(url, 1_000)
      await query(url, `create function slow() returns trigger language plpgsql
          as $$ begin perform pg_sleep(0.001); return new; end $$;
        create trigger slow before update on bullmq.job for each row
          when (old.state = 'delayed') execute function slow();
        alter role app in database ${url.split('/').at(-1)} set statement_timeout = 500`)
      const connection = await open(t, url)
      const ran = journal()
      const jobs = { work: (_payload, { id }) => ran.add(id) }
      const workers = [await startWorker(t, { jobs, connection }), await startWorker(t, { jobs, connection })]

      await ran.until(10)
      await Promise.all(workers.map(({ worker }) => worker.close()))
      t.equal(new Set(ran.entries).size, ran.entries.length, 'no job runs twice')
      t.strictSame(await query(url, "select id from bullmq.job where state = 'delayed'"), [])
      t.match(workers.flatMap(({ logs }) => logs.entries).map(({ msg }) => msg).join(), /promotes them in batches/)
    })
  }
})
