'use strict'

// The delays and the numbers of jobs that a dispatch accepts, which are the same on every store.

const tap = require('tap')
const { defer } = require('fastify-defer')
const { dispatch } = require('fastify-defer/queue')
const { call, counts, nextTurn } = require('../helpers/app')
const { askUntil, jobIn, queueApp } = require('../helpers/queue')
const { everyStore, notingApp } = require('../helpers/stores')

const LATER = { delay: 3_600_000 }

for (const [store, options, start] of everyStore(tap)) {
  tap.test(`${store}: a job whose delay is negative is due at once`, options, async (t) => {
    const { app, noted } = await notingApp(t, start)
    const remindAt = Date.now() - 60_000
    app.get('/', async (request) => {
      request.dispatch('note', 'a minute late', { delay: remindAt - Date.now() })
      request.dispatch('note', 'just late', { delay: -0.5 })
      return 'ok'
    })

    const response = await app.inject('/')

    t.equal(response.statusCode, 200)
    t.strictSame(await noted(), ['a minute late', 'just late'])
  })

  tap.test(`${store}: a request can dispatch 1,001 jobs, and still defer a callback`, options, async (t) => {
    const { app } = await start(t, { work () {} })
    app.get('/', async (request) => {
      for (let count = 0; count < 1_001; count++) request.dispatch('work', count, LATER)
      request.defer(() => {})
      return 'ok'
    })

    const response = await app.inject('/')

    t.equal(response.statusCode, 200)
    await askUntil(async () => (await app.deferQueue.count()).waiting === 1_001)
  })

  tap.test(`${store}: a job can dispatch 1,001 jobs`, options, async (t) => {
    const { app } = await start(t, {
      work () {},
      fanOut () {
        for (let count = 0; count < 1_001; count++) dispatch('work', count, LATER)
      }
    })

    const { id } = await app.dispatch('fanOut', {}, { attempts: 1 })
    await jobIn(app, id, 'completed')

    t.match(await app.deferQueue.count(), { waiting: 1_001 })
  })
}

tap.test('in process, the jobs of one request that are past maxWaiting are dropped and reported', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} }, maxWaiting: 3 }, { maxCallbacks: 1 })
  app.get('/', async (request) => {
    for (let count = 0; count < 5; count++) request.dispatch('work')
    return 'ok'
  })

  const response = await call(app)

  t.equal(response.statusCode, 200)
  t.strictSame(counts(app), { completed: 3, dropped: 2 })
  t.strictSame(app.reports.map(({ code }) => code), ['FST_DEFER_DROPPED', 'FST_DEFER_DROPPED'])
})

tap.test('in process, dispatch throws in a loop that has run far past maxWaiting', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} }, maxWaiting: 10 })
  let accepted = 0
  app.get('/', async (request) => {
    for (; accepted < 5_000; accepted++) request.dispatch('work')
    return 'ok'
  })

  const response = await call(app)

  t.match(response.json(), { code: 'FST_DEFER_DROPPED', message: /Raise maxWaiting/ })
  t.equal(accepted, 1_010)
  t.strictSame(counts(app), { skipped: 1_010 })
})

tap.test('in process, jobs that have had their turn leave room for more of the same command', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} }, maxWaiting: 10 })

  await app.runWithDefer(async () => {
    for (let count = 0; count < 1_100; count++) {
      dispatch('work')
      await defer().invoke()
      await nextTurn()
    }
  })
  await app.drainDeferred()

  t.strictSame(counts(app), { completed: 1_100 })
})
