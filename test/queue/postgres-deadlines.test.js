'use strict'

// The time limits of single statements. These block the event loop or lower a limit, and so run one at a time.

const tap = require('tap')
const { migrate } = require('fastify-defer/queue')
const { lowerLimits } = require('../helpers/limits')
const { migratedDatabases, needsPostgres } = require('../helpers/postgres')
const { startProxy } = require('../helpers/proxy')
const { askUntil, shop } = require('../helpers/queue')

const database = migratedDatabases(tap)

function blockEventLoop (ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
}

tap.test('a call succeeds although the event loop was blocked past its deadline', needsPostgres, async (t) => {
  const app = await shop(t, await database(), { enqueueTimeout: 500 })
  await askUntil(() => app.deferQueue.count().catch(() => false))

  const counting = app.deferQueue.count()
  blockEventLoop(600)
  t.match(await counting, { waiting: 0 })
})

tap.test('a connection that goes silent while the schema is checked is given up', needsPostgres, async (t) => {
  const url = await database()
  const { answerTimeout } = lowerLimits(t, { answerTimeout: 1_000 })
  const proxy = await startProxy(t, { port: new URL(url).port }, url)
  proxy.cuts.push({ pattern: /server_encoding/, when: 'vanish' })
  await t.rejects(migrate(proxy.url), { message: `PostgreSQL did not answer within ${answerTimeout} ms` })
})
