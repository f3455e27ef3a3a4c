'use strict'

// Jobs that are written through the app's own transaction, with each adapter as the manual prints it.

const { inspect } = require('node:util')
const tap = require('tap')
const { PostgresQueueBackend } = require('bullmq')
const { sql } = require('drizzle-orm')
const { drizzle } = require('drizzle-orm/node-postgres')
const { knex } = require('knex')
const { CompiledQuery, Kysely, PostgresDialect } = require('kysely')
const { Pool } = require('pg')
const { migrate } = require('fastify-defer/queue')
const { call, latch } = require('../helpers/app')
const { loadUntilGone, startFixture } = require('../helpers/child')
const { readPage } = require('../helpers/docs')
const { needsPgBouncer, needsPostgres, newDatabase, query, startPgBouncer, startPostgres } = require('../helpers/postgres')
const { startProxy } = require('../helpers/proxy')
const { jobIn, journal, queueApp, shop, startWorker } = require('../helpers/queue')

const KILLS = process.env.FULL_TESTS === '1' ? 4 : 2

let server
const database = async () => newDatabase(await (server ??= startPostgres(tap)))

const rolledBack = new Error('rolled back')
const ignoreRollback = (error) => { if (error !== rolledBack) throw error }

function poolOf (t, url) {
  const pool = new Pool({ connectionString: url }).on('error', () => {})
  t.teardown(() => pool.end())
  return pool
}

async function inPg (pool, fn) {
  const client = await pool.connect()
  await client.query('begin')
  return fn(client).then(() => client.query('commit'), (error) => client.query('rollback').then(() => Promise.reject(error))).finally(() => client.release())
}

/** For each library: a function that runs another in a transaction, and one that runs a plain statement in that. */
const libraries = {
  pg: (t, url, pool = poolOf(t, url)) => [(fn) => inPg(pool, fn), (trx, text) => trx.query(text)],
  knex (t, url, db = knex({ client: 'pg', connection: url })) {
    t.teardown(() => db.destroy())
    return [(fn) => db.transaction(fn), (trx, text) => trx.raw(text)]
  },
  Kysely: (t, url, db = new Kysely({ dialect: new PostgresDialect({ pool: poolOf(t, url) }) })) => [(fn) => db.transaction().execute(fn), (trx, text) => trx.executeQuery(CompiledQuery.raw(text))],
  Drizzle: (t, url, db = drizzle(poolOf(t, url))) => [(fn) => db.transaction(fn), (trx, text) => trx.execute(sql.raw(text))]
}

function printedAdapterOf (library) {
  const [, source] = new RegExp(`^\\| ${library} \\| \`(.+)\` \\|$`, 'm').exec(readPage('docs/queue.md'))
  return source
}

function adapterOf (library) {
  const source = printedAdapterOf(library)
  return (trx) => new Function('trx', 'CompiledQuery', 'sql', `return ${source}`)(trx, CompiledQuery, sql) // eslint-disable-line no-new-func
}

const awkward = { text: "it's \"quoted\" \\ $1 $$ ? ?? :name \0 \ud800 payload-secret", list: [null] }

for (const [library, open] of Object.entries(libraries)) {
  tap.test(`through ${library}, a job exists if and only if its transaction commits`, needsPostgres, async (t) => {
    const url = await database()
    const app = await shop(t, url, { enqueueTimeout: 20_000 })
    const [transaction, run] = open(t, url)
    const add = (trx, id, payload = id) => app.dispatch('work', payload, { id, transaction: adapterOf(library)(trx) })

    await transaction(async (trx) => {
      t.strictSame(await add(trx, "commits ' $1 ?", awkward), { id: "commits ' $1 ?" })
      t.equal(await app.getJob("commits ' $1 ?"), undefined, 'not before the commit')
      await run(trx, 'savepoint part')
      await add(trx, 'in a savepoint')
      await run(trx, 'rollback to part')
      await add(trx, 'twice', 'first')
      await add(trx, 'twice', 'second')
      t.match(JSON.stringify(await run(trx, 'show search_path')), /\$user/, 'the settings are left alone')
    })
    await transaction((trx) => add(trx, 'rolls back').then(() => Promise.reject(rolledBack))).catch(ignoreRollback)
    await transaction((trx) => add(trx, 'twice', 'third').then(() => add(trx, 'last')))

    const ran = journal()
    await startWorker(t, { jobs: { work: ran.add }, connection: url })
    t.strictSame(await ran.until((entries) => entries.includes('last')), [awkward, 'first', 'last'])

    const error = await transaction((trx) => run(trx, 'set transaction read only').then(() => add(trx, 'fails', awkward))).catch((error) => error)
    t.match(error, { code: 'FST_DEFER_QUEUE_UNAVAILABLE', cause: { code: '25006', message: /^cannot execute \S+ in a read-only transaction$/ } })
    t.notMatch(inspect(error, { depth: null }), /payload-secret/)
  })
}

tap.test('the statement keeps to its form, and no error of the function shows the payload', needsPostgres, async (t) => {
  const app = await shop(t, await database(), { enqueueTimeout: 20_000 })
  await app.dispatch('work', awkward, {
    id: 'user text',
    async transaction (text, values) {
      t.strictSame(text.match(/\$\d*|\?/g), values.map((_, at) => `$${at + 1}`))
      t.notMatch(text, /user|secret|work/)
    }
  })
  for (const errorOf of [(text) => new Error(text), (_text, values) => values.join()]) {
    const transaction = (...args) => Promise.reject(errorOf(...args))
    await t.rejects(app.dispatch('work', awkward, { transaction }), { cause: { message: /not shown because it holds the payload/ } })
  }
})

tap.test("an open transaction delays no other job, also through PgBouncer and with the queue's own connection down", needsPgBouncer, async (t) => {
  const direct = await database()
  const proxy = await startProxy(t, await server, direct)
  const app = await shop(t, proxy.url, { enqueueTimeout: 20_000 })
  const pool = poolOf(t, await startPgBouncer(t, direct, 'transaction'))
  const ran = journal()
  await startWorker(t, { jobs: { work: ran.add }, connection: direct })
  await inPg(pool, async (transaction) => {
    await app.dispatch('work', 'held', { transaction })
    await jobIn(app, (await app.dispatch('work', 'plain', { delay: 1 })).id, 'completed')
    await inPg(pool, (other) => app.dispatch('work', 'other transaction', { transaction: other }))
    await ran.until(2)
    Object.assign(proxy, { isSilent: true }).silence()
    await app.dispatch('work', 'in an outage', { transaction })
  })
  t.strictSame(await ran.until(4), ['plain', 'other transaction', 'held', 'in an outage'])

  const late = await shop(t, proxy.url, { enqueueTimeout: 50 })
  await inPg(pool, (transaction) => late.dispatch('work', 'never connected', { transaction }))
  t.equal((await ran.until(5))[4], 'never connected')
})

tap.test('another database is refused, even one that has the schema', needsPostgres, async (t) => {
  const [url, other] = [await database(), await database()]
  await migrate(other)
  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  await t.rejects(inPg(poolOf(t, other), (transaction) => app.dispatch('work', {}, { transaction })), { code: 'FST_DEFER_INVALID_ARGUMENT', message: /another database/ })
  t.strictSame(await query(other, 'select id from bullmq.job'), [])
})

tap.test('a database without the queue is named as such, and is no 503', needsPostgres, async (t) => {
  const app = await shop(t, await database(), { enqueueTimeout: 20_000 })
  const pool = poolOf(t, await database())
  await t.rejects(inPg(pool, (transaction) => app.dispatch('work', {}, { transaction })), {
    code: 'FST_DEFER_INVALID_ARGUMENT',
    statusCode: 500,
    message: /a database that has no queue/,
    cause: { code: '3F000' }
  })
})

tap.test('an adapter that has forgotten its return is refused, and its transaction rolls back', needsPostgres, async (t) => {
  const url = await database()
  const app = await shop(t, url, { enqueueTimeout: 20_000 })
  const [inTransaction] = libraries.knex(t, url)
  await query(url, 'create table orders (id serial)')

  const ordering = inTransaction(async (trx) => {
    await trx.raw('insert into orders default values')
    await app.dispatch('work', {}, { transaction: (sql, values) => { trx.raw(sql, values) } })
  })

  await t.rejects(ordering, { code: 'FST_DEFER_INVALID_ARGUMENT', statusCode: 500, message: /returned no promise/ })
  t.strictSame(await query(url, 'select id from orders'), [])
})

for (const library of ['knex', 'Kysely', 'Drizzle']) {
  tap.test(`a transaction of ${library} is refused as it is, with the adapter that the manual prints`, needsPostgres, async (t) => {
    const url = await database()
    const app = await shop(t, url, { enqueueTimeout: 20_000 })
    const [inTransaction] = libraries[library](t, url)
    await t.rejects(inTransaction((transaction) => app.dispatch('work', {}, { transaction })), {
      code: 'FST_DEFER_INVALID_ARGUMENT',
      statusCode: 500,
      message: `Pass ${printedAdapterOf(library)}`
    })
  })
}

tap.test('a pool stores its jobs, with one warning that they are in no transaction', needsPostgres, async (t) => {
  const url = await database()
  const pool = poolOf(t, url)
  const decoratorOfFastifyPostgres = { pool, query: pool.query.bind(pool) }
  for (const transaction of [pool, decoratorOfFastifyPostgres]) {
    const app = await shop(t, url, { enqueueTimeout: 20_000 })
    await inPg(pool, (client) => app.dispatch('work', {}, { transaction: client }))
    t.strictSame(app.logs, [], 'a client of the pool gets no warning')

    await app.dispatch('work', {}, { transaction })
    const { id } = await app.dispatch('work', {}, { transaction })
    t.match(await app.getJob(id), { state: 'waiting' })
    t.match(app.logs, { length: 1, 0: { level: 40, msg: /got a pool.*no transaction/ } })
  }
})

tap.test("a fake queue takes knex's transaction, a pool and an adapter without a promise", async (t) => {
  const app = await queueApp(t, { jobs: { work () {} }, fake: true })
  const given = [knex({ client: 'pg' }), poolOf(t, 'postgres://127.0.0.1:1'), () => {}]
  for (const transaction of given) await app.dispatch('work', {}, { transaction })
  t.equal(app.dispatchedJobs().length, 3)
  t.strictSame(app.logs, [])
})

tap.test('a statement of BullMQ that we do not know is an error and writes nothing, while other dispatches go on', needsPostgres, async (t) => {
  const app = await shop(t, await database(), { enqueueTimeout: 20_000 })
  app.get('/two', async (request) => [request.dispatch('work'), request.dispatch('work')])
  const { query } = PostgresQueueBackend.prototype
  t.capture(PostgresQueueBackend.prototype, 'query', function (text, values) { return query.call(this, text.replace('AS id', 'AS id, 1 AS more'), values) })
  await t.rejects(app.dispatch('work', {}, { transaction: () => t.fail('nothing is written') }), { code: 'FST_DEFER_UNSUPPORTED_BULLMQ', message: /statement.*Upgrade/ })
  await app.inject('/two')
  t.match(await app.deferQueue.count(), { waiting: 2 })
})

tap.test('where it cannot work, the option says why before anything is written', async (t) => {
  const transaction = () => t.fail('nothing is written')
  const refusal = (message) => ({ code: 'FST_DEFER_INVALID_ARGUMENT', message })
  for (const options of [{}, { connection: 'redis://127.0.0.1:1' }]) {
    await t.rejects((await queueApp(t, { jobs: { work () {} }, ...options })).dispatch('work', {}, { transaction }), refusal(/needs jobs that are stored in that PostgreSQL/))
  }
  const app = await queueApp(t, { jobs: { work () {} }, fake: true })
  app.get('/', async (request) => request.dispatch('work', {}, { transaction }))
  t.match((await call(app)).json(), refusal(/await app\.dispatch/))
  await t.rejects(app.dispatch('work', {}, { transaction, debounce: { key: 'a', ms: 1 } }), refusal(/'debounce'/))
  await t.rejects(app.dispatch('work', {}, { transaction: {} }), refusal(/query method/))
  await app.dispatch('work', 'listed', { transaction })
  t.match(app.dispatchedJobs(), { length: 1, 0: { payload: 'listed' } })
})

tap.test('when the app is killed under load, again and again, each order has its job and each job its order', needsPostgres, async (t) => {
  const url = await database()
  await query(url, 'create table orders (id serial primary key)')
  for (let kill = 0; kill < KILLS; kill++) {
    const { child, message: address } = await startFixture(t, 'ordering-app.js', [url])
    const killed = latch()
    let answers = 0
    await Promise.all([killed, loadUntilGone((id) => `${address}/${id}`, () => ++answers === 100 + 7 * kill && killed.open(child.kill('SIGKILL')))])
  }
  const [counts] = await query(url, "select count(*)::int as all, count(o.id)::int as orders, count(j.id)::int as jobs from orders o full join bullmq.job j on j.data->>'json' = o.id::text")
  t.strictSame([counts.all > 50 * KILLS, counts.orders, counts.jobs], [true, counts.all, counts.all])
})
