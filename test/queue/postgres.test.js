'use strict'

const { once } = require('node:events')
const net = require('node:net')
const { inspect } = require('node:util')
const tap = require('tap')
const { dispatch } = require('fastify-defer/queue')
const { turns } = require('../helpers/app')
const { startFixture } = require('../helpers/child')
const { freePort, HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { needsPostgres, newDatabase, query, startPostgres, stoppedPostgres } = require('../helpers/postgres')
const { askUntil, assertRecovers, assertUnavailable, holdRetries, journal, shop, startWorker } = require('../helpers/queue')

let starting
const sharedServer = () => (starting ??= startPostgres(tap))

tap.test('an app and a worker boot with PostgreSQL down, and recover from that and from a later stop', needsPostgres, async (t) => {
  lowerLimits(t, { answerTimeout: 10_000 })
  const postgres = await stoppedPostgres(t)
  const ran = journal()
  const app = await shop(t, postgres.url)
  const { logs } = await startWorker(t, { jobs: { work: ran.add }, connection: postgres.url })
  await logs.until(1)
  for (let outage = 1; outage <= 2; outage++) {
    await assertUnavailable(t, app)
    await t.rejects(app.getJob('any'), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
    await t.rejects(app.runWithDefer(() => dispatch('work')), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
    await postgres.start()
    await assertRecovers(t, app)
    await ran.until(outage)
    const completed = () => query(postgres.url, "select data from bullmq.job where state = 'completed'")
    await askUntil(async () => (await completed()).length === outage)
    t.match(await query(postgres.url, 'select data from bullmq.job'), { length: outage, 0: { data: { v: 1, json: '{"card":"payload-secret"}' } } }, 'the refused jobs were not kept for later')
    await postgres.stop()
  }
  t.notMatch(inspect([app.logs, app.reports.map(({ error }) => error), logs.entries], { depth: null }), /hunter2|payload-secret/)
})

tap.test('a frozen PostgreSQL gives 503 at enqueueTimeout, and the app recovers', needsPostgres, async (t) => {
  const postgres = await sharedServer()
  t.teardown(postgres.thaw)
  const app = await shop(t, postgres.url, { enqueueTimeout: 300 })
  await assertRecovers(t, app)
  postgres.freeze()
  for (let tries = 0; tries < 2; tries++) {
    await assertUnavailable(t, app)
    t.match(app.reports.at(-1).error.cause, { message: 'PostgreSQL did not answer within 300 ms' })
  }
  postgres.thaw()
  await assertRecovers(t, app)
  postgres.freeze()
  await app.close()
  await t.rejects(app.dispatch('work'), { code: 'FST_DEFER_QUEUE_UNAVAILABLE', cause: { message: /has closed/ } })
})

tap.test('a wrong password is not shown', needsPostgres, async (t) => {
  const { url } = await sharedServer()
  // The server repeats the user's name, and so shows whether the password is taken out.
  for (const connection of [url.replace('app:hunter2', 'hunter3:hunter3'), `${url.replace('app:hunter2', 'hunter3')}?password=hunter3`]) {
    const app = await shop(t, connection)
    await assertUnavailable(t, app)
    t.match(inspect([app.logs, app.reports[0].error], { depth: null }), /^(?!.*hunter3).*password authentication failed/s)
  }
})

tap.test('a URL may be spelt in any way, and may have options of its own', needsPostgres, async (t) => {
  const { url } = await sharedServer()
  const app = await shop(t, ` ${url.replace('postgres:', 'POSTGRESQL:')}?options=-c%20application_name%3Dshop\n`)
  await assertRecovers(t, app)
  t.ok((await query(url, 'select application_name from pg_stat_activity')).some((row) => row.application_name === 'shop'))
})

tap.test('processes that start at once on an empty database set it up once', needsPostgres, async (t) => {
  const url = await newDatabase(await sharedServer())
  const apps = await Promise.all([1, 2, 3].map(() => startFixture(t, 'durable-app.js', [url, 20_000])))
  const statuses = await Promise.all(apps.map(({ message }) => fetch(`${message}/0`, { method: 'POST' }).then(({ status }) => status)))
  t.strictSame([statuses, await query(url, 'select count(*) from bullmq.job')], [[200, 200, 200], [{ count: '6' }]])
})

tap.test('an app and a worker can close while they are still trying to connect', async (t) => {
  const url = `postgres://app@${HOST}:${await freePort()}/postgres`
  const silent = net.createServer((socket) => socket.on('error', () => {}).resume()).listen(await freePort(), HOST)
  await once(silent, 'listening')
  const [app] = await Promise.all([shop(t, `postgres://app@${HOST}:${silent.address().port}/postgres`), once(silent, 'connection')])
  await app.close()
  await once(silent.close(), 'close')
  t.strictSame(app.logs, [])

  const waits = holdRetries(t)
  const { worker, logs } = await startWorker(t, { jobs: {}, connection: url })
  const [retry] = await waits.until(1)
  await worker.close()
  const sockets = t.capture(net.Socket.prototype, 'connect')
  retry()
  await turns(3)
  t.strictSame([sockets.args(), logs.entries.map(({ err }) => err.code)], [[], ['ECONNREFUSED']])
})
