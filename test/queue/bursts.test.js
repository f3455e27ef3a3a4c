'use strict'

const { test } = require('tap')
const { needsPostgres, startPostgres } = require('../helpers/postgres')
const { assertRecovers, shop } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const isFull = process.env.FULL_TESTS === '1'

// A burst has to be many times what a store writes at once, which is 512 jobs on Redis and 10 on PostgreSQL.
const stores = [
  { name: 'Redis', needs: needsRedis, startServer: startRedis, burstSize: isFull ? 10_000 : 5_000 },
  { name: 'PostgreSQL', needs: needsPostgres, startServer: startPostgres, burstSize: isFull ? 10_000 : 1_000 }
]

/** Dispatches many jobs at once. `stored` counts them as they are stored, and `settled` resolves to their outcomes. */
function startBurst (app, size) {
  const burst = { stored: 0 }
  async function dispatch () {
    await app.dispatch('work')
    burst.stored++
  }
  burst.settled = Promise.allSettled(Array.from({ length: size }, dispatch))
  return burst
}

for (const { name, needs, startServer, burstSize } of stores) {
  test(`on ${name}, a burst is stored whole and starves no request, and fails whole in an outage`, needs, async (t) => {
    const server = await startServer(t)
    const app = await shop(t, server.url, { enqueueTimeout: isFull ? 2_000 : 1_000 })
    app.get('/many', async (request) => {
      const jobs = Array.from({ length: 200 }, () => request.dispatch('work'))
      return jobs.length
    })
    await assertRecovers(t, app)

    const burst = startBurst(app, burstSize)
    const [withOneJob, withManyJobs] = await Promise.all([app.inject('/'), app.inject('/many')])
    t.ok(burst.stored < burstSize, `both requests are answered when only ${burst.stored} jobs are stored`)
    t.equal(withOneJob.body, 'stored')
    t.equal(withManyJobs.body, '200')
    await burst.settled
    t.equal(burst.stored, burstSize)

    server.freeze()
    const outcomes = await startBurst(app, burstSize).settled
    const codes = new Set(outcomes.map(({ reason }) => reason.code))
    t.strictSame([...codes], ['FST_DEFER_QUEUE_UNAVAILABLE'])
  })
}
