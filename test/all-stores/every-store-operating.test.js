'use strict'

// Definitions, the worker inside the app and `app.deferQueue`, which are the same on every store.

const { setTimeout: sleep } = require('node:timers/promises')
const { inspect } = require('node:util')
const tap = require('tap')
const { dispatch } = require('fastify-defer/queue')
const { latch, never, turns } = require('../helpers/app')
const { jobIn, journal, queueApp } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const isFull = process.env.FULL_TESTS === '1'

for (const [store, needs, , connect] of everyStore(tap)) {
  const isInProcess = store === 'in process'

  /** One app that stores its jobs and runs them, one at a time. */
  async function start (t, jobs, queueOptions) {
    const reports = journal()
    const options = { concurrency: 1, onError: (error, details) => reports.add({ error, details }) }
    const app = await queueApp(t, { jobs, worker: true, ...await connect(), ...queueOptions }, options)
    return { app, reports }
  }

  tap.test(`${store}: a job's definition gives the defaults, and a dispatch overrides them`, needs, async (t) => {
    const ran = journal()
    const unblock = latch()
    const { app } = await start(t, {
      blocker () {
        ran.add('blocker')
        return unblock
      },
      flaky: { attempts: 2, backoff: 0, handler: () => Promise.reject(new Error('no')) },
      minor: {
        priority: 5,
        keepResult: true,
        handler (text) {
          ran.add(text)
          return text
        }
      }
    })
    await app.ready()
    await app.dispatch('blocker')
    await ran.until(1)

    const minor = await app.dispatch('minor', 'by default')
    const urgent = await app.dispatch('minor', 'urgent', { priority: 1, keepResult: false })
    const flaky = await app.dispatch('flaky')
    const persistent = await app.dispatch('flaky', {}, { attempts: 4 })
    unblock.open()

    t.hasStrict(await jobIn(app, minor.id, 'completed'), { result: 'by default' })
    const urgentRecord = await jobIn(app, urgent.id, 'completed')
    t.equal(urgentRecord.result, undefined)
    t.equal(urgentRecord.attempts, 1)
    t.hasStrict(await jobIn(app, flaky.id, 'failed'), { attempts: 2 })
    t.hasStrict(await jobIn(app, persistent.id, 'failed'), { attempts: 4 })
    t.strictSame(ran.entries, ['blocker', 'urgent', 'by default'])
  })

  tap.test(`${store}: timeout ends a hung attempt, and onError is told which job it was`, needs, async (t) => {
    const signals = []
    function handler (_payload, { signal }) {
      signals.push(signal)
      return never()
    }
    const { app, reports } = await start(t, { hung: { timeout: 20, attempts: 2, backoff: 0, handler } })
    await app.ready()

    await app.dispatch('hung', { card: 'payload-secret' }, { id: 'a:1' })
    const [{ error, details }] = await reports.until(1)
    t.match(error, { code: 'FST_DEFER_TIMEOUT', message: /'hung' \(function handler\).*20 ms/ })
    t.equal(details.name, 'hung')
    t.strictSame({ ...details.job }, { id: 'a:1', name: 'hung', attempt: 2 })
    t.strictSame(details.job.payload, { card: 'payload-secret' })

    await app.dispatch('hung', {}, { timeout: 5, attempts: 1 })
    const [, second] = await reports.until(2)
    t.match(second.error, { message: / 5 ms/ })

    t.strictSame(signals.map(({ reason }) => reason.code), Array(3).fill('FST_DEFER_TIMEOUT'))
    t.match(app.logs.at(-1), { level: 50, job: 'hung' })
    t.notMatch(inspect([details, app.logs], { depth: null }), /payload-secret/)
  })

  tap.test(`${store}: a job has the app as its this, and close() waits for it before onClose`, needs, async (t) => {
    const events = journal()
    const closing = latch()
    const { app } = await start(t, {
      async work () {
        events.add(`begins with ${this.db}`)
        await closing
        await turns(20)
        events.add('ends')
      },
      parent: () => dispatch('work')
    })
    app.decorate('db', 'a database')
    app.addHook('preClose', async () => closing.open())
    app.addHook('onClose', async () => events.add('onClose'))
    await app.ready()

    await app.dispatch('parent')
    await events.until(1)
    const { worker } = app.deferQueue
    await app.close()
    t.strictSame(events.entries, ['begins with a database', 'ends', 'onClose'])
    t.equal(worker?.isHealthy, isInProcess ? undefined : false)
  })

  tap.test(`${store}: jobs can be counted, listed, retried and cancelled`, needs, async (t) => {
    const unblock = latch()
    let isBroken = true
    const { app } = await start(t, {
      quick: () => 'result',
      blocker: () => unblock,
      async broken () {
        if (isBroken) throw new Error('no')
      }
    })
    await app.ready()
    t.teardown(unblock.open)
    const queue = app.deferQueue
    t.strictSame(await queue.count(), { waiting: 0, running: 0, completed: 0, failed: 0 })
    t.strictSame(await queue.list(), [])

    const jobs = [
      { id: 'c:1', name: 'quick', state: 'completed', options: { keepResult: true } },
      { id: 'f:1', name: 'broken', state: 'failed', options: { attempts: 2, backoff: 0 } },
      { id: 'f:2', name: 'broken', state: 'failed', options: { attempts: 1 } },
      { id: 'r:1', name: 'blocker', state: 'running' },
      { id: 'w:1', name: 'quick', state: 'waiting', options: { delay: 600_000 } },
      { id: 'w:2', name: 'quick', state: 'waiting' },
      { id: 'w:3', name: 'quick', state: 'waiting', options: { priority: 3 } },
      { id: 'w:4', name: 'quick', state: 'waiting', options: { delay: 500_000 } }
    ]
    for (const { id, name, state, options } of jobs) {
      await app.dispatch(name, {}, { id, ...options })
      await jobIn(app, id, state)
      // Servers note times to the millisecond, and no two jobs may have the same time.
      await sleep(2)
    }
    t.strictSame(await queue.count(), { waiting: 4, running: 1, completed: 1, failed: 2 })

    const newestFirst = await Promise.all(jobs.toReversed().map(({ id }) => app.getJob(id)))
    t.strictSame(await queue.list(), newestFirst)
    const pages = [
      { page: { state: 'failed' }, expected: ['f:2', 'f:1'] },
      { page: { state: 'running', offset: 0 }, expected: ['r:1'] },
      { page: { state: 'waiting', offset: 1, limit: 2 }, expected: ['w:3', 'w:2'] },
      { page: { state: 'completed', offset: 1 }, expected: [] }
    ]
    for (const { page, expected } of pages) {
      const listed = await queue.list(page)
      t.strictSame(listed.map(({ id }) => id), expected)
    }

    const cancelled = await Promise.all(['w:1', 'w:2', 'w:3', 'w:4'].map((id) => queue.cancel(id)))
    t.strictSame(cancelled, [true, true, true, true])
    for (const id of ['r:1', 'c:1', 'f:1', 'unknown', '']) t.equal(await queue.cancel(id), false, `cancel('${id}')`)

    t.equal(await queue.retry('f:1'), true)
    for (const id of ['r:1', 'c:1', 'w:1', '42', '']) t.equal(await queue.retry(id), false, `retry('${id}')`)
    t.match(await app.getJob('f:1'), { state: 'waiting', attempts: 0, error: undefined })

    // The id of a cancelled job is free again.
    await app.dispatch('quick', {}, { id: 'w:1' })
    unblock.open()
    t.match(await jobIn(app, 'f:1', 'failed'), { attempts: 2 })
    t.match(await jobIn(app, 'w:1', 'completed'), { attempts: 1 })

    isBroken = false
    const retried = await Promise.all([queue.retry('f:2'), queue.retry('f:2')])
    t.strictSame(retried.filter(Boolean), [true], 'only one of two simultaneous retries succeeds')
    await jobIn(app, 'f:2', 'completed')
    t.strictSame(await queue.count(), { waiting: 0, running: 0, completed: 4, failed: 1 })
  })

  tap.test(`${store}: a job can be cancelled as soon as its response is there`, needs, async (t) => {
    const { app } = await start(t, { remind: () => t.fail('cancelled') })
    const finishCallback = latch()
    app.get('/', async (request) => {
      request.defer(() => finishCallback)
      return request.dispatch('remind', {}, { delay: 600_000 })
    })

    const { id } = (await app.inject('/')).json()
    t.equal(await app.deferQueue.cancel(id), true)
    finishCallback.open()
    t.equal(await app.drainDeferred(), undefined)
    t.equal(await app.getJob(id), undefined)
  })

  tap.test(`${store}: many jobs are paged without a gap or a repeat`, needs, async (t) => {
    // Redis lists more than 2,000 jobs of one kind in another way than fewer. PostgreSQL has no such limit.
    const limit = store === 'on PostgreSQL' && !isFull ? 200 : 1_000
    const { app } = await start(t, { work () {} }, { worker: false })
    function addJobs (count, options) {
      return Promise.all(Array.from({ length: count }, () => app.dispatch('work', {}, options)))
    }
    async function countListedIds () {
      const readPage = (offset) => app.deferQueue.list({ state: 'waiting', offset, limit })
      const pages = await Promise.all([0, limit, 2 * limit].map(readPage))
      return new Set(pages.flat().map(({ id }) => id)).size
    }

    await addJobs(2 * limit + 100, { delay: 600_000 })
    t.equal(await countListedIds(), 2 * limit + 100)
    const defaultPage = await app.deferQueue.list()
    t.equal(defaultPage.length, 100)

    // In process, a job that is due would run at once.
    if (isInProcess) return
    await addJobs(50)
    t.equal(await countListedIds(), 2 * limit + 150)
  })
}
