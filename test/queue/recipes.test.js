'use strict'

const t = require('tap')
const queuePlugin = require('fastify-defer/queue')
const { bareApp, buildApp, latch } = require('../helpers/app')
const { runSnippet } = require('../helpers/docs')
const { needsPostgres, startPostgres } = require('../helpers/postgres')
const { askUntil, jobIn, queueApp } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const recipe = (t, heading, world) => runSnippet(t, 'docs/recipes.md', heading, world)

for (const [store, needs, start] of [['Redis', needsRedis, startRedis], ['PostgreSQL', needsPostgres, startPostgres]]) {
  t.test(`the recipes on ${store}`, needs, async (t) => {
    const connection = (await start(t)).url

    await t.test("BullMQ's scheduler adds a job that our worker runs, and Bull Board shows it", async (t) => {
      const swept = latch()
      const app = await queueApp(t, { jobs: { sweep: swept.open }, connection, worker: true, enqueueTimeout: 20_000 })
      await app.ready().then(() => app.deferQueue.count()) // which waits for the schema
      const { queue } = await recipe(t, 'A recurring job', { connection })
      t.teardown(() => queue.close())
      t.strictSame(await swept, {})
      await askUntil(async () => (await app.deferQueue.count()).completed)
      t.strictSame(await app.deferQueue.count(), { waiting: 1, running: 0, completed: 1, failed: 0 }, 'and the next run waits')

      const admin = bareApp(t)
      await recipe(t, 'Bull Board', { app: admin, queue })
      t.match(await admin.inject('/board'), { statusCode: 200, body: /<html/ })
      t.match((await admin.inject('/board/api/queues?activeQueue=fastify-defer&status=completed')).json().queues, [{ counts: { completed: 1, delayed: 1 }, jobs: [{ name: 'sweep' }] }])
    })

    await t.test('a slow queue does not hold up the fast one', async (t) => {
      const [begun, mayEnd] = [latch(), latch()]
      const app = await buildApp(t)
      await recipe(t, 'A slow queue beside a fast one', { app, queuePlugin, connection, jobs: { buildReport: () => begun.open() ?? mayEnd, sendReceipt () {} } })
      for (let reports = 0; reports < 11; reports++) t.equal((await app.inject({ method: 'POST', url: '/reports' })).statusCode, 200)
      await begun
      const { id } = await app.dispatch('sendReceipt')
      t.match(await jobIn(app, id, 'completed').finally(mayEnd.open), { name: 'sendReceipt' })
    })
  })
}
