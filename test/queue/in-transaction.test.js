'use strict'

// Jobs that are written through the app's own transaction, with each adapter as the manual prints it.

const { inspect } = require('node:util')
const tap = require('tap')
const { PostgresQueueBackend } = require('bullmq')
const { knex } = require('knex')
const { migrate } = require('fastify-defer/queue')
const { call } = require('../helpers/app')
const { loadUntilGone, startFixture } = require('../helpers/child')
const {
  needsPgBouncer, needsPostgres, newDatabase, query, startPgBouncer, startPostgres
} = require('../helpers/postgres')
const { startProxy } = require('../helpers/proxy')
const { jobIn, journal, queueApp, shop, startWorker } = require('../helpers/queue')
const { adapt, inPgTransaction, libraries, poolOf, printedAdapterOf } = require('../helpers/transactions')

const KILLS = process.env.FULL_TESTS === '1' ? 4 : 2

const awkwardPayload = { text: "it's \"quoted\" \\ $1 $$ ? ?? :name \0 \ud800 payload-secret", list: [null] }

const patientShop = (t, url) => shop(t, url, { enqueueTimeout: 20_000 })
const refusal = (message) => ({ code: 'FST_DEFER_INVALID_ARGUMENT', message })

let server
let commonUrl

async function emptyDatabase () {
  server ??= startPostgres(tap)
  return newDatabase(await server)
}

/** One database for all the tests that do not mind which jobs it holds. */
function commonDatabase () {
  commonUrl ??= emptyDatabase()
  return commonUrl
}

for (const [library, open] of Object.entries(libraries)) {
  tap.test(`through ${library}, a job exists if and only if its transaction commits`, needsPostgres, async (t) => {
    const url = await emptyDatabase()
    const app = await patientShop(t, url)
    const { inTransaction, run } = open(t, url)
    const add = (trx, id, payload = id) => app.dispatch('work', payload, { id, transaction: adapt(library, trx) })

    await inTransaction(async (trx) => {
      const id = "commits ' $1 ?"
      t.strictSame(await add(trx, id, awkwardPayload), { id })
      t.equal(await app.getJob(id), undefined, 'the job does not exist before the commit')
      await run(trx, 'savepoint part')
      await add(trx, 'in a savepoint')
      await run(trx, 'rollback to part')
      await add(trx, 'twice', 'first')
      await add(trx, 'twice', 'second')
      t.match(JSON.stringify(await run(trx, 'show search_path')), /\$user/, 'the settings are left alone')
    })
    const rollingBack = inTransaction(async (trx) => {
      await add(trx, 'rolls back')
      throw new Error('rolled back')
    })
    await t.rejects(rollingBack, { message: /^rolled back$/ })
    await inTransaction(async (trx) => {
      await add(trx, 'twice', 'third')
      await add(trx, 'last')
    })

    const ran = journal()
    await startWorker(t, { jobs: { work: ran.add }, connection: url })
    await ran.until((entries) => entries.includes('last'))
    t.strictSame(ran.entries, [awkwardPayload, 'first', 'last'])

    const readOnly = inTransaction(async (trx) => {
      await run(trx, 'set transaction read only')
      await add(trx, 'fails', awkwardPayload)
    })
    const error = await readOnly.catch((error) => error)
    t.equal(error.code, 'FST_DEFER_QUEUE_UNAVAILABLE')
    t.match(error.cause, { code: '25006', message: /^cannot execute \S+ in a read-only transaction$/ })
    t.notMatch(inspect(error, { depth: null }), /payload-secret/)
  })
}

tap.test("an adapter gets a statement with $1, $2 and so on, and none of the user's text", needsPostgres, async (t) => {
  const app = await patientShop(t, await commonDatabase())
  async function transaction (text, values) {
    t.strictSame(text.match(/\$\d*|\?/g), values.map((_, index) => `$${index + 1}`))
    t.notMatch(text, /user|secret|work/)
  }
  await app.dispatch('work', awkwardPayload, { id: 'user text', transaction })
})

tap.test("an adapter's error is not shown if it holds the payload", needsPostgres, async (t) => {
  const app = await patientShop(t, await commonDatabase())
  const adapters = [(text) => Promise.reject(new Error(text)), (_text, values) => Promise.reject(values.join())]
  for (const transaction of adapters) {
    const dispatching = app.dispatch('work', awkwardPayload, { transaction })
    await t.rejects(dispatching, { cause: { message: /not shown because it holds the payload/ } })
  }
})

tap.test('a transaction via PgBouncer delays no other job, and outlasts an outage', needsPgBouncer, async (t) => {
  const url = await emptyDatabase()
  const proxy = await startProxy(t, await server, url)
  const app = await patientShop(t, proxy.url)
  const pool = poolOf(t, await startPgBouncer(t, url, 'transaction'))
  const ran = journal()
  await startWorker(t, { jobs: { work: ran.add }, connection: url })

  await inPgTransaction(pool, async (transaction) => {
    await app.dispatch('work', 'held', { transaction })
    const plain = await app.dispatch('work', 'plain', { delay: 1 })
    await jobIn(app, plain.id, 'completed')
    await inPgTransaction(pool, (other) => app.dispatch('work', 'other transaction', { transaction: other }))
    await ran.until(2)

    // From here on, the queue's own connections get no answer.
    proxy.isSilent = true
    proxy.silence()
    await app.dispatch('work', 'in an outage', { transaction })
  })
  t.strictSame(await ran.until(4), ['plain', 'other transaction', 'held', 'in an outage'])

  const lateApp = await shop(t, proxy.url, { enqueueTimeout: 50 })
  await inPgTransaction(pool, (transaction) => lateApp.dispatch('work', 'never connected', { transaction }))
  await ran.until(5)
  t.equal(ran.entries[4], 'never connected')
})

tap.test('a transaction in another database is refused, even if that has the schema', needsPostgres, async (t) => {
  const app = await patientShop(t, await commonDatabase())
  const otherUrl = await emptyDatabase()
  await migrate(otherUrl)

  const dispatching = inPgTransaction(poolOf(t, otherUrl), (transaction) => app.dispatch('work', {}, { transaction }))
  await t.rejects(dispatching, refusal(/another database/))
  t.strictSame(await query(otherUrl, 'select id from bullmq.job'), [])
})

tap.test('a transaction in a database without the queue is named as such, and is no 503', needsPostgres, async (t) => {
  const app = await patientShop(t, await commonDatabase())
  const pool = poolOf(t, await emptyDatabase())

  const dispatching = inPgTransaction(pool, (transaction) => app.dispatch('work', {}, { transaction }))
  await t.rejects(dispatching, {
    ...refusal(/a database that has no queue/),
    statusCode: 500,
    cause: { code: '3F000' }
  })
})

tap.test('an adapter that returns no promise is refused, and its transaction rolls back', needsPostgres, async (t) => {
  const url = await commonDatabase()
  const app = await patientShop(t, url)
  const { inTransaction } = libraries.knex(t, url)
  await query(url, 'create table orders (id serial)')

  const ordering = inTransaction(async (trx) => {
    await trx.raw('insert into orders default values')
    await app.dispatch('work', {}, { transaction: (sql, values) => { trx.raw(sql, values) } })
  })

  await t.rejects(ordering, { ...refusal(/returned no promise/), statusCode: 500 })
  t.strictSame(await query(url, 'select id from orders'), [])
})

for (const library of ['knex', 'Kysely', 'Drizzle']) {
  tap.test(`a bare transaction of ${library} is refused, with the manual's adapter`, needsPostgres, async (t) => {
    const url = await commonDatabase()
    const app = await patientShop(t, url)
    const { inTransaction } = libraries[library](t, url)

    const dispatching = inTransaction((transaction) => app.dispatch('work', {}, { transaction }))
    await t.rejects(dispatching, { ...refusal(`Pass ${printedAdapterOf(library)}`), statusCode: 500 })
  })
}

tap.test('a pool stores its jobs, with one warning that they are in no transaction', needsPostgres, async (t) => {
  const url = await commonDatabase()
  const pool = poolOf(t, url)
  const decoratorOfFastifyPostgres = { pool, query: pool.query.bind(pool) }
  for (const transaction of [pool, decoratorOfFastifyPostgres]) {
    const app = await patientShop(t, url)
    await inPgTransaction(pool, (client) => app.dispatch('work', {}, { transaction: client }))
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

tap.test('an unknown statement of BullMQ fails only the dispatches in a transaction', needsPostgres, async (t) => {
  const app = await patientShop(t, await emptyDatabase())
  app.get('/two', async (request) => {
    request.dispatch('work')
    request.dispatch('work')
    return ''
  })
  const originalQuery = PostgresQueueBackend.prototype.query
  t.capture(PostgresQueueBackend.prototype, 'query', function (text, values) {
    return originalQuery.call(this, text.replace('AS id', 'AS id, 1 AS more'), values)
  })

  const dispatching = app.dispatch('work', {}, { transaction: () => t.fail('nothing is written') })
  await t.rejects(dispatching, { code: 'FST_DEFER_UNSUPPORTED_BULLMQ', message: /statement.*Upgrade/ })
  await app.inject('/two')
  t.match(await app.deferQueue.count(), { waiting: 2 })
})

tap.test('a queue in process or on Redis refuses a transaction before anything is written', async (t) => {
  const transaction = () => t.fail('nothing is written')
  for (const options of [{}, { connection: 'redis://127.0.0.1:1' }]) {
    const app = await queueApp(t, { jobs: { work () {} }, ...options })
    await t.rejects(app.dispatch('work', {}, { transaction }), refusal(/needs jobs that are stored in that PostgreSQL/))
  }
})

tap.test('a transaction is refused in request.dispatch, with debounce, or if it has no query method', async (t) => {
  const transaction = () => t.fail('nothing is written')
  const app = await queueApp(t, { jobs: { work () {} }, fake: true })
  app.get('/', async (request) => request.dispatch('work', {}, { transaction }))

  const response = await call(app)
  t.match(response.json(), refusal(/await app\.dispatch/))
  await t.rejects(app.dispatch('work', {}, { transaction, debounce: { key: 'a', ms: 1 } }), refusal(/'debounce'/))
  await t.rejects(app.dispatch('work', {}, { transaction: {} }), refusal(/query method/))
  await app.dispatch('work', 'listed', { transaction })
  t.match(app.dispatchedJobs(), { length: 1, 0: { payload: 'listed' } })
})

tap.test('when apps are killed under load, each order has its job and each job its order', needsPostgres, async (t) => {
  const url = await emptyDatabase()
  await query(url, 'create table orders (id serial primary key)')

  for (let kill = 0; kill < KILLS; kill++) {
    const { child, message: address } = await startFixture(t, 'ordering-app.js', [url])
    let answers = 0
    function onAnswer () {
      answers++
      if (answers === 100 + 7 * kill) child.kill('SIGKILL')
    }
    await loadUntilGone((id) => `${address}/${id}`, onAnswer)
    t.ok(child.killed, 'the app has answered until it was killed')
  }

  const [counts] = await query(url, `
    select count(*)::int as all, count(orders.id)::int as orders, count(job.id)::int as jobs
    from orders full join bullmq.job on job.data->>'json' = orders.id::text`)
  t.ok(counts.all > 50 * KILLS, `there are ${counts.all} orders or jobs`)
  t.equal(counts.orders, counts.all)
  t.equal(counts.jobs, counts.all)
})
