'use strict'

const t = require('tap')
const queuePlugin = require('fastify-defer/queue')
const { bareApp, buildApp, latch } = require('../helpers/app')
const { runSnippet } = require('../helpers/docs')
const { needsPostgres, startPostgres } = require('../helpers/postgres')
const { askUntil, jobIn, queueApp } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const recipe = (t, heading, world) => runSnippet(t, 'docs/recipes.md', heading, world)

const stores = [
  { store: 'Redis', needs: needsRedis, start: startRedis },
  { store: 'PostgreSQL', needs: needsPostgres, start: startPostgres }
]

for (const { store, needs, start } of stores) {
  t.test(`the recipes for jobs work on ${store}`, needs, async (t) => {
    const connection = (await start(t)).url

    await t.test("BullMQ's scheduler adds a job that our worker runs, and Bull Board shows it", async (t) => {
      const swept = latch()
      const app = await queueApp(t, { jobs: { sweep: swept.open }, connection, worker: true, enqueueTimeout: 20_000 })
      await app.ready()
      await app.deferQueue.count() // This waits for the schema.
      const { queue } = await recipe(t, 'A recurring job', { connection })
      t.teardown(() => queue.close())
      t.strictSame(await swept, {})
      await askUntil(async () => (await app.deferQueue.count()).completed)
      const counts = await app.deferQueue.count()
      t.strictSame(counts, { waiting: 1, running: 0, completed: 1, failed: 0 }, 'the next run waits')

      const admin = bareApp(t)
      await recipe(t, 'Bull Board', { app: admin, queue })
      t.match(await admin.inject('/board'), { statusCode: 200, body: /<html/ })
      const board = await admin.inject('/board/api/queues?activeQueue=fastify-defer&status=completed')
      t.match(board.json().queues, [{ counts: { completed: 1, delayed: 1 }, jobs: [{ name: 'sweep' }] }])
    })

    await t.test('a slow queue does not hold up the fast one', async (t) => {
      const begun = latch()
      const mayEnd = latch()
      const jobs = {
        async buildReport () {
          begun.open()
          await mayEnd
        },
        sendReceipt () {}
      }
      const app = await buildApp(t)
      await recipe(t, 'A slow queue beside a fast one', { app, queuePlugin, connection, jobs })

      // That is one more than the fast queue's worker runs at once.
      for (let reports = 0; reports < 11; reports++) {
        const response = await app.inject({ method: 'POST', url: '/reports' })
        t.equal(response.statusCode, 200)
      }
      await begun
      const { id } = await app.dispatch('sendReceipt')
      t.match(await jobIn(app, id, 'completed').finally(mayEnd.open), { name: 'sendReceipt' })
    })
  })
}
