'use strict'

// PostgreSQL as people run it: with a backup, few rights and a pooler.

const { inspect } = require('node:util')
const tap = require('tap')
const bullMq = require('bullmq')
const { createWorker, dispatch, migrate } = require('fastify-defer/queue')
const {
  needsPgBouncer, needsPostgres, newDatabase, query, startDump, startPgBouncer, startPostgres
} = require('../helpers/postgres')
const { askUntil, assertUnavailable, journal, shop, startWorker } = require('../helpers/queue')

let starting

/** A new database copies `template1`, so the schema has to be made only once. */
async function startServer () {
  const postgres = await startPostgres(tap)
  await migrate(postgres.url.replace(/postgres$/, 'template1'))
  return postgres
}

function sharedServer () {
  starting ??= startServer()
  return starting
}

const migratedDatabase = async () => newDatabase(await sharedServer())
const emptyDatabase = async () => newDatabase(await sharedServer(), 'template template0')
const databaseNameOf = (url) => url.split('/').at(-1)

/** Runs a request's 17 jobs, a debounced one and a job's own, beside one that is delayed by a day. */
async function assertWorks (t, connection, options) {
  const numbers = [...Array(17).keys()]
  const app = await shop(t, connection, { enqueueTimeout: 20_000, ...options })
  app.get('/many', async (request) => {
    for (const number of numbers) request.dispatch('work', number)
    return ''
  })
  await app.dispatch('work', 'never', { delay: 86_400_000 })

  const ran = journal()
  function work (payload) {
    ran.add(payload)
    if (payload === 'debounced') dispatch('work', 'child')
  }
  const { worker, logs } = await startWorker(t, { jobs: { work }, connection, ...options })
  await askUntil(() => worker.isHealthy)

  await app.inject('/many')
  await ran.until(17)
  await app.dispatch('work', 'debounced', { debounce: { key: 'a', ms: 50 } })
  t.strictSame(await ran.until(19), [...numbers, 'debounced', 'child'])
  t.strictSame(app.logs, [])
  t.strictSame(logs.entries, [])
  return { app, logs }
}

tap.test('an app and a worker start during a pg_dump', needsPostgres, async (t) => {
  const url = await migratedDatabase()
  const dump = await startDump(t, url)
  await assertWorks(t, url)
  t.equal(dump.exitCode, null)
})

tap.test('the migration of a schema that is behind gives way to a pg_dump', needsPostgres, async (t) => {
  const url = await migratedDatabase()
  await query(url, 'delete from bullmq.migration where version = $1', [bullMq.LATEST_SCHEMA_VERSION])
  await startDump(t, url)
  await t.rejects(migrate(url), { code: '55P03' })
})

tap.test('a schema that needs a later BullMQ is refused', needsPostgres, async (t) => {
  const url = await migratedDatabase()
  await query(url, 'update bullmq.migration set min_client_version = 99')
  await t.rejects(migrate(url), { message: /99/ })
})

tap.test('a role needs only the use of the tables, once migrate() has run', needsPostgres, async (t) => {
  const url = await emptyDatabase()
  const limitedUrl = url.replace('app:', 'limited:')
  await query(url, `
    create role limited login password 'hunter2';
    revoke create, temp on database ${databaseNameOf(url)} from public`)

  const earlyApp = await shop(t, limitedUrl)
  await assertUnavailable(t, earlyApp)
  t.match(earlyApp.reports[0].error.cause, { code: '42501', message: /permission denied.*migrate\(connection\)/ })

  await migrate(url)
  await query(url, `
    grant usage on schema bullmq to limited;
    grant select, insert, update, delete on all tables in schema bullmq to limited;
    grant usage on all sequences in schema bullmq to limited`)
  await assertWorks(t, limitedUrl)
})

tap.test('migrate() checks its argument, and has nothing to do for Redis', async (t) => {
  await t.rejects(migrate(), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  await t.resolves(migrate('redis://127.0.0.1:1'))
})

const bouncers = [
  { name: 'in session mode', mode: 'session' },
  { name: 'in transaction mode', mode: 'transaction' },
  { name: 'that ignores options', mode: 'transaction', config: 'ignore_startup_parameters = options' }
]

for (const { name, mode, config } of bouncers) {
  tap.test(`behind a PgBouncer ${name}, jobs run and no setting reaches other clients`, needsPgBouncer, async (t) => {
    const directUrl = await emptyDatabase()
    const url = await startPgBouncer(t, directUrl, mode, config)
    const { logs } = await assertWorks(t, url)

    // The sleep keeps each client on a server connection of its own.
    const readSettings = () => query(url, `
      select current_setting('search_path') as path, (select count(*) from pg_listening_channels()) as channels,
        pg_sleep(0.05)`)
    const answers = await Promise.all(Array.from({ length: 8 }, readSettings))
    const settings = answers.map(([{ path, channels }]) => ({ path, channels }))
    t.strictSame(settings, Array(8).fill({ path: '"$user", public', channels: '0' }))

    await query(directUrl, 'alter table bullmq.job rename to gone')
    const isFailedPoll = ({ err }) => /"bullmq.job" does not exist/.test(err?.message)
    await t.resolves(logs.until((entries) => entries.some(isFailedPoll)), 'a poll that fails is logged')
  })
}

tap.test('a dispatch that PgBouncer cannot serve fails with the reason', needsPgBouncer, async (t) => {
  const directUrl = await migratedDatabase()
  const cases = [
    { mode: 'statement', parameters: '', message: /PgBouncer is in statement mode/ },
    { mode: 'session', parameters: '?options=-c%20jit%3Doff', message: /PgBouncer has refused it/ }
  ]
  for (const { mode, parameters, message } of cases) {
    const url = await startPgBouncer(t, directUrl, mode)
    const app = await shop(t, url + parameters)
    await t.rejects(app.dispatch('work'), { cause: { message } })
  }
})

tap.test('poolSize bounds the connections of an app and of a worker', needsPostgres, async (t) => {
  for (const poolSize of [1, 3]) {
    const url = await migratedDatabase()
    const { app } = await assertWorks(t, url, { poolSize })
    await Promise.all(Array.from({ length: 50 }, () => app.dispatch('work')))
    const [{ count }] = await query(url, `
      select count(*) from pg_stat_activity
      where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'`)
    t.ok(count <= 2 * poolSize, `there are ${count} connections`)
  }
})

tap.test('a URL may name a Unix socket', needsPostgres, async (t) => {
  const url = await migratedDatabase()
  const { port, socketFolder } = await sharedServer()
  await assertWorks(t, `postgres://app:hunter2@/${databaseNameOf(url)}?host=${socketFolder}&port=${port}`)
})

tap.test('a URL may hold a raw %, and its ignored parameters get a warning', needsPostgres, async (t) => {
  const url = await migratedDatabase()
  await query(url, "create role percent login superuser password '100%sure'")
  const parameters = '?schema=public&connection_limit=5&sslmode=disable'
  const app = await shop(t, url.replace('app:hunter2', 'percent:100%sure') + parameters)

  await app.dispatch('work')
  t.match(app.logs, { length: 1, 0: { level: 40, msg: /ignored: 'schema', 'connection_limit'\..*poolSize/ } })
  t.notMatch(inspect(app.logs), /sure/)
})

tap.test('a schema that has gone is made again', needsPostgres, async (t) => {
  const url = await emptyDatabase()
  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  await app.dispatch('work')

  await query(url, 'drop schema bullmq cascade')
  await t.rejects(app.dispatch('work'))
  await t.resolves(app.dispatch('work'))
})

tap.test('a BullMQ without a method that the worker overrides fails the boot', async (t) => {
  const overridden = [
    { prototype: bullMq.Worker.prototype, method: 'handleCompleted' },
    { prototype: bullMq.PostgresConnection.prototype, method: 'getListenClient' }
  ]
  for (const { prototype, method } of overridden) {
    const original = prototype[method]
    delete prototype[method]
    const creating = createWorker({ jobs: {}, connection: 'postgres://127.0.0.1:1' })
    await t.rejects(creating, { code: 'FST_DEFER_UNSUPPORTED_BULLMQ', message: method })
    prototype[method] = original
  }
})

tap.test('nothing is sent on a connection that opens after its dispatch has failed', needsPostgres, async (t) => {
  const url = await migratedDatabase()
  const postgres = await sharedServer()
  t.teardown(postgres.thaw)
  const app = await shop(t, url, { enqueueTimeout: 200, poolSize: 1 })
  const tryToStore = (id) => app.dispatch('work', {}, { id }).then(() => true, () => false)
  await askUntil(() => tryToStore('before'))

  postgres.freeze()
  // The first loses the open connection, and the others wait for a new one.
  for (const id of ['first', 'second', 'third', 'fourth']) t.equal(await tryToStore(id), false)
  postgres.thaw()
  await askUntil(() => tryToStore('after'))
  t.strictSame(await query(url, "select id from bullmq.job where id in ('id-second', 'id-third')"), [])
})
