'use strict'

// Settings that people have made for their app's own use of PostgreSQL, and that the queue must not inherit.

const { setTimeout: sleep } = require('node:timers/promises')
const pg = require('pg')
const tap = require('tap')
const { migrate } = require('fastify-defer/queue')
const {
  connect, migratedDatabases, needsPgBouncer, needsPostgres, query, startPgBouncer
} = require('../helpers/postgres')
const { jobIn, journal, shop, startWorker } = require('../helpers/queue')
const { sideBySide } = require('../helpers/side-by-side')

const { test, testAlone } = sideBySide(tap, 6)
const database = migratedDatabases(tap)

/** A new connection has this long to apply its own settings, so a lower limit would fail on a busy machine. */
const LIMIT = 800

const serverSettings = {
  default_transaction_isolation: 'serializable',
  statement_timeout: LIMIT,
  lock_timeout: LIMIT,
  idle_session_timeout: LIMIT,
  idle_in_transaction_session_timeout: LIMIT,
  transaction_timeout: LIMIT
}

const urlParameters = {
  statement_timeout: LIMIT,
  lock_timeout: LIMIT,
  idle_in_transaction_session_timeout: LIMIT,
  query_timeout: LIMIT,
  binary: true
}

/** transaction_timeout came with PostgreSQL 17, for example. Returns the settings that this server has, as pairs. */
async function knownTo (url, settings) {
  const rows = await query(url, 'select name from pg_settings where name = any ($1)', [Object.keys(settings)])
  return rows.map(({ name }) => [name, settings[name]])
}

async function alter (target, url, settings) {
  const databaseName = url.split('/').at(-1)
  const pairs = await knownTo(url, settings)
  await query(url, pairs.map(([name, value]) => `alter ${target} ${databaseName} set ${name} = '${value}';`).join(''))
  return url
}

const setOnRole = (url, settings) => alter('role app in database', url, settings)

const setOnDatabase = (url, settings) => alter('database', url, settings)

async function setInOptions (url, settings) {
  const options = (await knownTo(url, settings)).map(([name, value]) => `-c ${name}=${value}`)
  return `${url}?options=${encodeURIComponent(options.join(' '))}`
}

const setInUrl = (url, parameters) => `${url}?${new URLSearchParams(parameters)}`

/** For each case, a function that makes its settings and returns the URL for the queue. */
const cases = {
  'every setting on the database': (url) => setOnDatabase(url, serverSettings),
  "every setting in the URL's options": (url) => setInOptions(url, serverSettings),
  "every one of pg's parameters in the URL": (url) => setInUrl(url, urlParameters)
}
for (const [name, value] of Object.entries(serverSettings)) {
  cases[`${name} on the role`] = (url) => setOnRole(url, { [name]: value })
}

/**
 * A dispatch and two fetches wait behind a lock for longer than the limit, while other connections are idle.
 * The fetches then meet at the same due job, which fails one of them at a stricter isolation level.
 */
async function assertJobsRunOnce (t, admin, connection) {
  const options = { connection, poolSize: 3, enqueueTimeout: 20_000 }
  const app = await shop(t, connection, options)
  await app.dispatch('work', 'due', { delay: 1 })
  await admin.query('begin; lock table bullmq.job')

  const ran = journal()
  function work (payload) {
    ran.add(payload)
    return { count: 1 }
  }
  const workers = await Promise.all([1, 2].map(() => startWorker(t, { ...options, jobs: { work } })))
  const dispatching = app.dispatch('work', 'behind the lock', { keepResult: true })
  await sleep(LIMIT * 1.25)
  await admin.query('commit')

  const { id } = await dispatching
  await ran.until(2)
  const record = await jobIn(app, id, 'completed')
  t.has(record, { attempts: 1, result: { count: 1 } })
  t.strictSame(ran.entries.toSorted(), ['behind the lock', 'due'])
  const logs = [...app.logs, ...workers.flatMap((worker) => worker.logs.entries)]
  t.strictSame(logs.filter(({ err }) => err !== undefined), [])
}

for (const [name, applyTo] of Object.entries(cases)) {
  test(`a job runs once with ${name}`, needsPostgres, async (t) => {
    const url = await database()
    const admin = await connect(t, url)
    await assertJobsRunOnce(t, admin, await applyTo(url))
  })
}

test('a job runs once behind PgBouncer, with every setting on the role and in the URL', needsPgBouncer, async (t) => {
  const url = await database()
  const admin = await connect(t, url)
  const pooled = await startPgBouncer(t, await setOnRole(url, serverSettings), 'transaction')
  await assertJobsRunOnce(t, admin, setInUrl(pooled, urlParameters))
})

test("migrations that wait for each other outlast the role's limits and isolation level", needsPostgres, async (t) => {
  const url = await database()
  const admin = await connect(t, url)
  await admin.query('drop schema bullmq cascade')
  await setOnRole(url, serverSettings)

  await admin.query('begin; create schema bullmq')
  const migrating = Promise.all([migrate(url), migrate(url)])
  await sleep(LIMIT * 1.25)
  await admin.query('rollback')
  await t.resolves(migrating)
})

test("the queue's settings do not reach PgBouncer's other clients", needsPgBouncer, async (t) => {
  const url = await setOnDatabase(await database(), { statement_timeout: '1min' })
  const pooled = await startPgBouncer(t, url, 'transaction', 'default_pool_size = 1')
  const readSettings = () => query(pooled, "select name, setting from pg_settings where name not like 'plpgsql.%'")
  const before = await readSettings()

  const app = await shop(t, pooled, { enqueueTimeout: 20_000, worker: true })
  await app.ready()
  const { id } = await app.dispatch('work')
  await jobIn(app, id, 'completed')
  t.strictSame(await readSettings(), before)
})

testAlone("pg's global type parsers do not stop the queue", needsPostgres, async (t) => {
  const url = await database()
  const admin = await connect(t, url)
  for (const typeId of Object.values(pg.types.builtins)) {
    const original = pg.types.getTypeParser(typeId)
    t.teardown(() => pg.types.setTypeParser(typeId, original))
    pg.types.setTypeParser(typeId, (text) => ({ wrapped: text }))
  }
  await assertJobsRunOnce(t, admin, url)
})

testAlone("pg's global defaults do not stop the queue", needsPostgres, async (t) => {
  const url = await database()
  const admin = await connect(t, url)
  const before = { ...pg.defaults }
  t.teardown(() => { Object.assign(pg.defaults, before) })
  Object.assign(pg.defaults, urlParameters)
  await assertJobsRunOnce(t, admin, url)
})
