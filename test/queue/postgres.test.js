'use strict'

// Connecting to PostgreSQL, and doing without it.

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
const {
  askUntil, assertRecovers, assertUnavailable, holdRetries, journal, shop, startWorker
} = require('../helpers/queue')

let starting

function sharedServer () {
  starting ??= startPostgres(tap)
  return starting
}

tap.test('an app and a worker boot with PostgreSQL down, and recover from each outage', needsPostgres, async (t) => {
  lowerLimits(t, { answerTimeout: 10_000 })
  const postgres = await stoppedPostgres(t)
  const ran = journal()
  const app = await shop(t, postgres.url)
  const { logs } = await startWorker(t, { jobs: { work: ran.add }, connection: postgres.url })
  await logs.until(1)

  for (const outage of [1, 2]) {
    await assertUnavailable(t, app)
    await t.rejects(app.getJob('any'), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
    await t.rejects(app.runWithDefer(() => dispatch('work')), { code: 'FST_DEFER_QUEUE_UNAVAILABLE' })

    await postgres.start()
    await assertRecovers(t, app)
    await ran.until(outage)
    await askUntil(async () => {
      const completed = await query(postgres.url, "select data from bullmq.job where state = 'completed'")
      return completed.length === outage
    })
    const stored = await query(postgres.url, 'select data from bullmq.job')
    t.equal(stored.length, outage, 'the refused jobs were not kept for later')
    t.match(stored[0].data, { v: 1, json: '{"card":"payload-secret"}' })
    await postgres.stop()
  }

  const errors = app.reports.map(({ error }) => error)
  t.notMatch(inspect([app.logs, errors, logs.entries], { depth: null }), /hunter2|payload-secret/)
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

tap.test('a wrong password is shown in no log line and no error', needsPostgres, async (t) => {
  const { url } = await sharedServer()
  // The server's error repeats the user's name. A name that equals the password shows whether that is taken out.
  const connections = [
    url.replace('app:hunter2', 'hunter3:hunter3'),
    `${url.replace('app:hunter2', 'hunter3')}?password=hunter3`
  ]
  for (const connection of connections) {
    const app = await shop(t, connection)
    await assertUnavailable(t, app)
    const shown = inspect([app.logs, app.reports[0].error], { depth: null })
    t.match(shown, /password authentication failed/)
    t.notMatch(shown, /hunter3/)
  }
})

tap.test('a URL may have capitals, white space around it and options of its own', needsPostgres, async (t) => {
  const { url } = await sharedServer()
  const app = await shop(t, ` ${url.replace('postgres:', 'POSTGRESQL:')}?options=-c%20application_name%3Dshop\n`)
  await assertRecovers(t, app)
  const sessions = await query(url, 'select application_name from pg_stat_activity')
  t.ok(sessions.some((session) => session.application_name === 'shop'))
})

tap.test('processes that start at once on an empty database set it up once', needsPostgres, async (t) => {
  const url = await newDatabase(await sharedServer())
  const startApp = () => startFixture(t, 'durable-app.js', [url, 20_000])
  const apps = await Promise.all([startApp(), startApp(), startApp()])

  const responses = await Promise.all(apps.map(({ message: address }) => fetch(`${address}/0`, { method: 'POST' })))
  t.strictSame(responses.map(({ status }) => status), [200, 200, 200])
  t.strictSame(await query(url, 'select count(*) from bullmq.job'), [{ count: '6' }])
})

tap.test('an app that closes while it is connecting leaves no socket and logs nothing', async (t) => {
  const silent = net.createServer((socket) => {
    socket.on('error', () => {})
    socket.resume()
  })
  await once(silent.listen(0, HOST), 'listening')
  const connected = once(silent, 'connection')
  const app = await shop(t, `postgres://app@${HOST}:${silent.address().port}/postgres`)
  await connected

  await app.close()
  // A server closes only when its last socket has.
  await once(silent.close(), 'close')
  t.strictSame(app.logs, [])
})

tap.test('a worker that closes between two attempts to connect makes no further one', async (t) => {
  const connection = `postgres://app@${HOST}:${await freePort()}/postgres`
  const pauses = holdRetries(t)
  const { worker, logs } = await startWorker(t, { jobs: {}, connection })
  const [endPause] = await pauses.until(1)
  await worker.close()

  const connects = t.capture(net.Socket.prototype, 'connect')
  endPause()
  await turns(3)
  t.strictSame(connects.args(), [])
  t.strictSame(logs.entries.map(({ err }) => err.code), ['ECONNREFUSED'])
})
