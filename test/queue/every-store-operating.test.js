'use strict'

// Definitions, the worker inside the app and `app.deferQueue`, which are the same on every store.

const { setTimeout: sleep } = require('node:timers/promises')
const { inspect } = require('node:util')
const tap = require('tap')
const { dispatch } = require('fastify-defer/queue')
const { latch, never, turns } = require('../helpers/app')
const { jobIn, journal, queueApp } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

for (const [store, options, , connect] of everyStore(tap)) {
  /** One app that stores its jobs and runs them, one at a time. */
  async function start (t, jobs, more) {
    const reports = journal()
    const app = await queueApp(t, { jobs, worker: true, ...await connect(), ...more }, { concurrency: 1, onError: (error, details) => reports.add({ error, details }) })
    return { app, reports }
  }

  tap.test(`${store}: a definition gives the defaults, and the call beats them`, options, async (t) => {
    const [ran, gate] = [journal(), latch()]
    const { app } = await start(t, {
      blocker: () => ran.add('blocker') ?? gate,
      flaky: { attempts: 2, backoff: 0, handler: () => Promise.reject(new Error('no')) },
      minor: { priority: 5, keepResult: true, handler: (text) => ran.add(text) ?? text }
    })
    await app.ready()
    await app.dispatch('blocker').then(() => ran.until(1))
    const calls = [['minor', 'by default'], ['minor', 'urgent', { priority: 1, keepResult: false }], ['flaky'], ['flaky', {}, { attempts: 4 }]]
    const ids = []
    for (const args of calls) ids.push((await app.dispatch(...args)).id)
    gate.open()
    const records = await Promise.all(ids.map((id, at) => jobIn(app, id, at < 2 ? 'completed' : 'failed')))
    t.strictSame([records.map(({ attempts, result }) => result ?? attempts), ran.entries], [['by default', 1, 2, 4], ['blocker', 'urgent', 'by default']])
  })

  tap.test(`${store}: timeout ends a hung attempt, and onError is told which job it was`, options, async (t) => {
    const signals = []
    const { app, reports } = await start(t, { hung: { timeout: 20, attempts: 2, backoff: 0, handler: (_payload, { signal }) => signals.push(signal) && never() } })
    await app.ready()
    await app.dispatch('hung', { card: 'payload-secret' }, { id: 'a:1' })
    await reports.until(1)
    await app.dispatch('hung', {}, { timeout: 5, attempts: 1 })
    const [{ error, details }, second] = await reports.until(2)
    t.match([error, second.error], [{ code: 'FST_DEFER_TIMEOUT', message: /'hung' \(function handler\).*20 ms/ }, { message: / 5 ms/ }])
    t.strictSame([details.name, { ...details.job }, details.job.payload], ['hung', { id: 'a:1', name: 'hung', attempt: 2 }, { card: 'payload-secret' }])
    t.strictSame(signals.map(({ reason }) => reason.code), Array(3).fill('FST_DEFER_TIMEOUT'))
    t.match(app.logs.at(-1), { level: 50, job: 'hung' })
    t.notMatch(inspect([details, app.logs], { depth: null }), /payload-secret/)
  })

  tap.test(`${store}: a job reaches the app through this, and close() waits for it before any onClose hook`, options, async (t) => {
    const [events, closing] = [journal(), latch()]
    const { app } = await start(t, {
      async work () {
        events.add(`begins with ${this.db}`)
        await closing.then(() => turns(20))
        events.add('ends')
      },
      parent: () => dispatch('work')
    })
    app.decorate('db', 'a database').addHook('preClose', async () => closing.open()).addHook('onClose', async () => events.add('onClose'))
    await app.ready()
    await app.dispatch('parent')
    await events.until(1)
    const { worker } = app.deferQueue
    await app.close()
    t.strictSame([events.entries, worker?.isHealthy], [['begins with a database', 'ends', 'onClose'], store === 'in process' ? undefined : false])
  })

  tap.test(`${store}: jobs can be counted, listed, retried and cancelled`, options, async (t) => {
    const gate = latch()
    let isBroken = true
    const { app } = await start(t, { quick: () => 'result', blocker: () => gate, broken: () => isBroken && Promise.reject(new Error('no')) })
    const { deferQueue: queue } = await app.ready()
    t.teardown(gate.open)
    t.strictSame([await queue.count(), await queue.list()], [{ waiting: 0, running: 0, completed: 0, failed: 0 }, []])
    const jobs = [
      ['quick', 'c:1', 'completed', { keepResult: true }], ['broken', 'f:1', 'failed', { attempts: 2, backoff: 0 }], ['broken', 'f:2', 'failed', { attempts: 1 }], ['blocker', 'r:1', 'running'],
      ['quick', 'w:1', 'waiting', { delay: 600_000 }], ['quick', 'w:2', 'waiting'], ['quick', 'w:3', 'waiting', { priority: 3 }], ['quick', 'w:4', 'waiting', { delay: 500_000 }]
    ]
    // Servers note times to the millisecond.
    for (const [name, id, state, more] of jobs) await app.dispatch(name, {}, { id, ...more }).then(() => jobIn(app, id, state)).then(() => sleep(2))
    const idsOf = async (page) => (await queue.list(page)).map(({ id }) => id)

    t.strictSame(await queue.count(), { waiting: 4, running: 1, completed: 1, failed: 2 })
    t.strictSame(await queue.list(), await Promise.all(jobs.toReversed().map(([, id]) => app.getJob(id))))
    t.strictSame(
      [await idsOf({ state: 'failed' }), await idsOf({ state: 'running', offset: 0 }), await idsOf({ state: 'waiting', offset: 1, limit: 2 }), await idsOf({ state: 'completed', offset: 1 })],
      [['f:2', 'f:1'], ['r:1'], ['w:3', 'w:2'], []]
    )

    const each = (method, ids) => Promise.all(ids.map((id) => queue[method](id)))
    t.strictSame(await each('cancel', ['w:1', 'w:2', 'w:3', 'w:4', 'r:1', 'c:1', 'f:1', 'unknown', '']), [true, true, true, true, false, false, false, false, false])
    t.strictSame(await each('retry', ['f:1', 'r:1', 'c:1', 'w:1', '42', '']), [true, false, false, false, false, false])
    t.match(await app.getJob('f:1'), { state: 'waiting', attempts: 0, error: undefined })
    await app.dispatch('quick', {}, { id: 'w:1' })
    gate.open()
    t.match([await jobIn(app, 'f:1', 'failed'), await jobIn(app, 'w:1', 'completed')], [{ attempts: 2 }, { attempts: 1 }])
    isBroken = false
    t.strictSame((await each('retry', ['f:2', 'f:2'])).filter(Boolean), [true])
    await jobIn(app, 'f:2', 'completed')
    t.strictSame(await queue.count(), { waiting: 0, running: 0, completed: 4, failed: 1 })
  })

  tap.test(`${store}: a job can be cancelled as soon as its response is there`, options, async (t) => {
    const { app } = await start(t, { remind: () => t.fail('cancelled') })
    const turn = latch()
    app.get('/', async (request) => request.defer(() => turn) && request.dispatch('remind', {}, { delay: 600_000 }))
    const { id } = (await app.inject('/')).json()
    t.strictSame([await app.deferQueue.cancel(id), turn.open(), await app.drainDeferred(), await app.getJob(id)], [true, undefined, undefined, undefined])
  })

  tap.test(`${store}: thousands of jobs are paged without a gap or a repeat`, options, async (t) => {
    const { app } = await start(t, { work () {} }, { worker: false })
    const add = (count, more) => Promise.all(Array.from({ length: count }, () => app.dispatch('work', {}, more)))
    async function distinct () {
      const pages = await Promise.all([0, 1_000, 2_000].map((offset) => app.deferQueue.list({ state: 'waiting', offset, limit: 1_000 })))
      return new Set(pages.flat().map(({ id }) => id)).size
    }
    await add(2_100, { delay: 600_000 })
    t.strictSame([await distinct(), (await app.deferQueue.list()).length], [2_100, 100])
    if (store !== 'in process') t.equal(await add(50).then(distinct), 2_150)
  })
}
