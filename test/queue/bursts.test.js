'use strict'

const { test } = require('tap')
const { needsPostgres, startPostgres } = require('../helpers/postgres')
const { assertRecovers, shop } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

for (const [name, needs, startServer] of [['Redis', needsRedis, startRedis], ['PostgreSQL', needsPostgres, startPostgres]]) {
  test(`on ${name}, a burst of 10,000 is stored whole and starves no request, and in an outage it fails at once`, needs, async (t) => {
    const server = await startServer(t)
    const app = await shop(t, server.url)
    app.get('/many', async (request) => Array.from({ length: 200 }, () => request.dispatch('work')).length)
    await assertRecovers(t, app)
    let stored = 0
    const burst = () => Promise.allSettled(Array.from({ length: 10_000 }, () => app.dispatch('work').then(() => stored++)))
    const healthy = burst()
    t.strictSame([(await app.inject('/')).body, (await app.inject('/many')).body, stored < 10_000], ['stored', '200', true])
    t.equal(await healthy.then(() => stored), 10_000)
    server.freeze()
    t.strictSame([...new Set((await burst()).map(({ reason }) => reason.code))], ['FST_DEFER_QUEUE_UNAVAILABLE'])
  })
}
