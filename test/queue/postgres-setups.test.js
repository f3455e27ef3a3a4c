'use strict'

// PostgreSQL as people run it: with a backup, few rights, a pooler and full tables.

const { inspect } = require('node:util')
const tap = require('tap')
const bullMq = require('bullmq')
const { createWorker, dispatch, migrate } = require('fastify-defer/queue')
const { needsPgBouncer, needsPostgres, newDatabase, query, startDump, startPgBouncer, startPostgres } = require('../helpers/postgres')
const { askUntil, assertUnavailable, jobIn, journal, shop, startWorker } = require('../helpers/queue')

const isFull = process.env.FULL_TESTS === '1'
const DELAYED_JOBS = isFull ? 4_000 : 400
const KEPT_JOBS = isFull ? 120_000 : 3_000

async function startServer () {
  const postgres = await startPostgres(tap)
  await migrate(postgres.url.replace(/postgres$/, 'template1'))
  return postgres
}

let server
const migrated = async () => newDatabase(await (server ??= startServer()))
const database = async () => newDatabase(await (server ??= startServer()), 'template template0')
const countOf = async (url, state) => Number((await query(url, 'select count(*) from bullmq.job where state = $1', [state]))[0].count)

function fill (url, state, count, finishedAt = Date.now() - 1_000_000) {
  return query(url, `insert into bullmq.job (queue, id, seq, name, state, data, opts, added_at_ms, finished_at_ms)
    select 'fastify-defer', gen_random_uuid(), nextval('bullmq.job_seq'), 'work', $1, '{"v":1}', '{}', $3::bigint + n, $3::bigint + n from generate_series(1, $2) n`, [state, count, finishedAt])
}

/** Runs a request's 17 jobs, a debounced one and a job's own, beside one that is delayed by a day. */
async function assertWorks (t, connection, options) {
  const ran = journal()
  const app = await shop(t, connection, { enqueueTimeout: 20_000, ...options })
  app.get('/many', async (request) => Array.from({ length: 17 }, (_, at) => request.dispatch('work', at)))
  await app.dispatch('work', 'never', { delay: 86_400_000 })
  const { worker, logs } = await startWorker(t, { jobs: { work: (payload) => ran.add(payload) ?? (payload === 'debounced' && dispatch('work', 'child')) }, connection, ...options })
  await askUntil(() => worker.isHealthy)
  await app.inject('/many')
  await ran.until(17)
  await app.dispatch('work', 'debounced', { debounce: { key: 'a', ms: 50 } })
  t.strictSame([await ran.until(19), app.logs, logs.entries], [[...Array(17).keys(), 'debounced', 'child'], [], []])
  return { app, worker, logs }
}

tap.test('an app and a worker start during a pg_dump', needsPostgres, async (t) => {
  const url = await migrated()
  const dump = await startDump(t, url)
  await assertWorks(t, url)
  t.equal(dump.exitCode, null)
})

tap.test('the migration of a schema that is behind gives way to a pg_dump', needsPostgres, async (t) => {
  const url = await migrated()
  await query(url, 'delete from bullmq.migration where version = $1', [bullMq.LATEST_SCHEMA_VERSION])
  await startDump(t, url)
  await t.rejects(migrate(url), { code: '55P03' })
})

tap.test('a schema that needs a later BullMQ is refused', needsPostgres, async (t) => {
  const url = await migrated()
  await query(url, 'update bullmq.migration set min_client_version = 99')
  await t.rejects(migrate(url), { message: /99/ })
})

tap.test('a role needs only the use of the tables, once migrate() has run', needsPostgres, async (t) => {
  const url = await database()
  const restricted = url.replace('app:', 'limited:')
  await query(url, `create role limited login password 'hunter2'; revoke create, temp on database ${url.split('/').at(-1)} from public`)
  const early = await shop(t, restricted)
  await assertUnavailable(t, early)
  t.match(early.reports[0].error.cause, { code: '42501', message: /permission denied.*migrate\(connection\)/ })
  await migrate(url)
  await query(url, 'grant usage on schema bullmq to limited; grant select, insert, update, delete on all tables in schema bullmq to limited; grant usage on all sequences in schema bullmq to limited')
  await assertWorks(t, restricted)
})

tap.test('migrate() checks its argument, and has nothing to do for Redis', async (t) => {
  await t.rejects(migrate(), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  await t.resolves(migrate('redis://127.0.0.1:1'))
})

for (const [mode, more] of [['session', ''], ['transaction', ''], ['transaction', 'ignore_startup_parameters = options']]) {
  tap.test(`behind PgBouncer in ${mode} mode ${more}, all works and no setting reaches its other clients`, needsPgBouncer, async (t) => {
    const direct = await database()
    const url = await startPgBouncer(t, direct, mode, more)
    const { logs } = await assertWorks(t, url)
    const settings = await Promise.all(Array.from({ length: 8 }, () => query(url, "select current_setting('search_path') as path, (select count(*) from pg_listening_channels()) as channels, pg_sleep(0.05)")))
    t.strictSame([...new Set(settings.map(([{ path, channels }]) => `${path} ${channels}`))], ['"$user", public 0'])
    await query(direct, 'alter table bullmq.job rename to gone')
    await t.resolves(logs.until((entries) => entries.some(({ err }) => /"bullmq.job" does not exist/.test(err?.message))), 'a poll that fails is logged')
  })
}

tap.test('what PgBouncer cannot do is named, with the remedy', needsPgBouncer, async (t) => {
  const direct = await migrated()
  for (const [mode, parameters, message] of [['statement', '', /PgBouncer is in statement mode/], ['session', '?options=-c%20jit%3Doff', /PgBouncer has refused it/]]) {
    await t.rejects((await shop(t, await startPgBouncer(t, direct, mode) + parameters)).dispatch('work'), { cause: { message } })
  }
})

tap.test('poolSize bounds the connections of an app and of a worker', needsPostgres, async (t) => {
  for (const poolSize of [1, 3]) {
    const url = await migrated()
    const { app } = await assertWorks(t, url, { poolSize })
    await Promise.all(Array.from({ length: 50 }, () => app.dispatch('work')))
    const [{ count }] = await query(url, "select count(*) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'")
    t.ok(count <= 2 * poolSize, `${count} connections`)
  }
})

tap.test('a URL may name a socket or hold a raw %, and a parameter that is ignored gets a warning', needsPostgres, async (t) => {
  const url = await migrated()
  const { port, socketFolder } = await server
  await query(url, "create role percent login superuser password '100%sure'")
  await assertWorks(t, `postgres://app:hunter2@/${url.split('/').at(-1)}?host=${socketFolder}&port=${port}`)
  const app = await shop(t, `${url.replace('app:hunter2', 'percent:100%sure')}?schema=public&connection_limit=5&sslmode=disable`)
  await app.dispatch('work')
  t.match(app.logs, { length: 1, 0: { level: 40, msg: /ignored: 'schema', 'connection_limit'\..*poolSize/ } })
  t.notMatch(inspect(app.logs), /sure/)
})

tap.test('a schema that has gone is made again', needsPostgres, async (t) => {
  const url = await database()
  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  await app.dispatch('work')
  await query(url, 'drop schema bullmq cascade')
  await t.rejects(app.dispatch('work'))
  await t.resolves(app.dispatch('work'))
})

tap.test(`${DELAYED_JOBS} briefly delayed jobs on two workers all succeed once, and the kept ones stay near their bound`, needsPostgres, async (t) => {
  const url = await migrated()
  await fill(url, 'completed', 1_000)
  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  const ran = journal()
  const workers = await Promise.all([1, 2].map(() => startWorker(t, { jobs: { work: ran.add }, connection: url, concurrency: 10 })))
  await Promise.all(Array.from({ length: DELAYED_JOBS }, (_, at) => app.dispatch('work', at, { attempts: 1, delay: at * 7919 % (DELAYED_JOBS / 4) })))
  await ran.until(DELAYED_JOBS)
  await askUntil(async () => await countOf(url, 'active') === 0 && await countOf(url, 'completed') <= 1_250)
  t.strictSame([ran.entries.length, new Set(ran.entries).size, await countOf(url, 'failed'), workers.flatMap(({ reports }) => reports.entries)], [DELAYED_JOBS, DELAYED_JOBS, 0, []])
  t.ok(await countOf(url, 'completed') >= 1_000)
})

tap.test(`a worker keeps ${KEPT_JOBS} jobs, and trims by count and by age`, needsPostgres, async (t) => {
  const url = await migrated()
  await Promise.all([fill(url, 'completed', KEPT_JOBS + 2_500), fill(url, 'failed', 5), fill(url, 'failed', 7, Date.now() - 31 * 86_400_000)])
  const { worker } = await startWorker(t, { jobs: { work () {} }, connection: url, workerOptions: { removeOnComplete: { count: KEPT_JOBS } } })
  await askUntil(async () => await countOf(url, 'completed') === KEPT_JOBS && await countOf(url, 'failed') === 5)
  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  const ids = await Promise.all(Array.from({ length: 200 }, () => app.dispatch('work')))
  for (const { id } of ids.slice(-10)) await jobIn(app, id, 'completed')
  t.ok(worker.isHealthy)
})

tap.test("BullMQ's other forms of retention hold too", needsPostgres, async (t) => {
  for (const [removeOnComplete, kept] of [[true, 0], [2, 2], [false, 4], [{ age: 600 }, 4]]) {
    const url = await migrated()
    const app = await shop(t, url, { enqueueTimeout: 20_000 })
    // Jobs that end in the same millisecond are kept together.
    const { worker } = await startWorker(t, { jobs: { work: () => new Promise((resolve) => setTimeout(resolve, 3)) }, connection: url, workerOptions: { removeOnComplete } })
    for (let at = 0; at < 4; at++) await app.dispatch('work')
    await t.resolves(askUntil(async () => await countOf(url, 'waiting') + await countOf(url, 'active') === 0 && await countOf(url, 'completed') === kept))
    await Promise.all([app.close(), worker.close()])
  }
})

tap.test('a BullMQ without a method that we override fails the boot', async (t) => {
  for (const [{ prototype }, method] of [[bullMq.Worker, 'handleCompleted'], [bullMq.PostgresConnection, 'getListenClient']]) {
    const original = prototype[method]
    delete prototype[method]
    await t.rejects(createWorker({ jobs: {}, connection: 'postgres://127.0.0.1:1' }), { code: 'FST_DEFER_UNSUPPORTED_BULLMQ', message: method })
    prototype[method] = original
  }
})

tap.test('nothing is sent on a connection that comes after its dispatch has failed', needsPostgres, async (t) => {
  const url = await migrated()
  const postgres = await server
  t.teardown(postgres.thaw)
  const app = await shop(t, url, { enqueueTimeout: 200, poolSize: 1 })
  const store = (id) => app.dispatch('work', {}, { id }).catch(() => false)
  await askUntil(() => store('before'))
  postgres.freeze()
  // The first loses the open connection, and the others wait for a new one.
  for (const id of ['first', 'second', 'third', 'fourth']) t.equal(await store(id), false)
  postgres.thaw()
  await askUntil(() => store('after'))
  t.strictSame(await query(url, "select id from bullmq.job where id in ('id-second', 'id-third')"), [])
})
