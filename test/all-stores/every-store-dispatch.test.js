'use strict'

// Ids, results and the ways to dispatch, which are the same on every store.

const tap = require('tap')
const { defer, deferTransaction, runWithDefer } = require('fastify-defer')
const { dispatch } = require('fastify-defer/queue')
const { call, latch, turns } = require('../helpers/app')
const { jobIn, journal } = require('../helpers/queue')
const { everyStore, notingApp } = require('../helpers/stores')

const DAY = 86_400_000

const rollBack = (fn) => deferTransaction(fn, { succeeded: () => false })

/** Dispatches a job, and resolves to its record once it has completed. */
async function complete (app, name, payload, options) {
  const { id } = await app.dispatch(name, payload, options)
  return jobIn(app, id, 'completed')
}

for (const [store, needs, start] of everyStore(tap)) {
  tap.test(`${store}: a handle or the collection cancels a job until it is handed over`, needs, async (t) => {
    const { app, noted } = await notingApp(t, start)
    let kept
    app.get('/', async (request) => {
      request.dispatch('note', 'by the collection')
      request.deferred.first().cancel()
      const cancelled = request.dispatch('note', 'by the handle')
      cancelled.cancel()
      kept = request.dispatch('note', 'kept')
      return cancelled
    })

    const { id } = (await call(app)).json()
    kept.cancel()
    t.strictSame(await noted(), ['kept'])
    t.equal(await app.getJob(id), undefined)
    t.strictSame(Object.keys(kept), ['id', 'cancel'])
  })

  tap.test(`${store}: transactions and succeeded decide for jobs as for callbacks`, needs, async (t) => {
    const succeeded = (request, _reply, { ok }) => ok && !request.query.fails
    const { app, noted } = await notingApp(t, start, { ambient: true, succeeded })
    let commit
    app.get('/', async (request) => {
      rollBack(() => {
        request.dispatch('note', 'rolled back')
        dispatch('note', 'bare, rolled back')
        dispatch('note', 'always', { always: true })
      })
      deferTransaction(() => dispatch('note', 'committed'))
      deferTransaction(() => {
        dispatch('note', 'committed late')
        return commit
      })
      await rollBack(() => app.dispatch('note', 'of the app'))
      return ''
    })

    const cases = [
      { url: '/', expected: ['always', 'committed', 'committed late', 'of the app'] },
      { url: '/?fails=1', expected: ['always', 'of the app'] }
    ]
    for (const { url, expected } of cases) {
      commit = latch()
      await app.inject(url)
      await turns(3)
      commit.open()
      const notes = await noted()
      t.strictSame(notes.sort(), expected)
    }
  })

  tap.test(`${store}: the bare dispatch() works in app.runWithDefer, and elsewhere says why not`, needs, async (t) => {
    const { app, noted } = await notingApp(t, start)
    await app.runWithDefer(() => dispatch('note', 'succeeded'))
    await app.runWithDefer(() => dispatch('note', 'turned down'), { succeeded: () => false })
    t.strictSame(await noted(), ['succeeded'])

    t.throws(() => dispatch('note'), { code: 'FST_DEFER_NO_SCOPE', message: /ambient: true.*app\.runWithDefer/ })
    await t.rejects(runWithDefer(() => dispatch('note')), { code: 'FST_DEFER_NO_SCOPE', message: /has no queue/ })
  })

  tap.test(`${store}: a completed job has added the jobs of its successful attempt, and no other`, needs, async (t) => {
    const ran = journal()
    const { app } = await start(t, {
      parent (_payload, { attempt }) {
        dispatch('child', attempt, { id: `child ${attempt}` })
        if (attempt === 1) throw new Error('once more')
      },
      child (attempt) {
        defer(() => ran.add(attempt))
      }
    })

    t.match(await complete(app, 'parent', undefined, { backoff: 0 }), { attempts: 2, error: 'once more' })
    t.equal(await app.getJob('child 1'), undefined)
    t.match(await app.getJob('child 2'), { name: 'child' })
    t.strictSame(await ran.until(1), [2])
  })

  tap.test(`${store}: any text is an id, and a job that has one runs once`, needs, async (t) => {
    const ids = [
      '42', '0', 'a:b', 'a:b:c', 'wait', 'meta', 'id-42', '~0034', ' ', '{x}\n\0\ud800',
      '😀'.repeat(256),
      '379fc568-0485-4aae-810d-129cb97495be'
    ]
    const ran = journal()
    const { app } = await start(t, { work: (_payload, { id }) => ran.add(id) })
    app.get('/', async (request) => {
      for (const id of [...ids, ...ids]) request.dispatch('work', {}, { id })
      return ''
    })

    await Promise.all([app.inject('/'), app.inject('/')])
    for (const id of ids) {
      const job = await jobIn(app, id, 'completed')
      t.equal(job.id, id)
    }
    await call(app)
    await complete(app, 'work', {}, { id: 'last' })
    t.strictSame(ran.entries.toSorted(), [...ids, 'last'].sort())

    for (const unknown of ['', 'active', 'x'.repeat(10_000)]) t.equal(await app.getJob(unknown), undefined)
    await t.rejects(app.getJob(42), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  })

  tap.test(`${store}: getJob follows a job from the response to its result`, needs, async (t) => {
    const unblock = latch()
    const finish = latch()
    const { app } = await start(t, { blocker: () => unblock, work: () => finish })
    await app.dispatch('blocker')
    app.get('/', async (request, reply) => {
      const job = request.dispatch('work', {}, { keepResult: true })
      return reply.code(request.query.status).send(job)
    })

    const { id } = (await app.inject('/?status=202')).json()
    const refused = (await app.inject('/?status=400')).json()
    const record = { id, name: 'work', state: 'waiting', attempts: 0, result: undefined, error: undefined }
    t.strictSame(await app.getJob(id), record)
    t.equal(await app.getJob(refused.id), undefined)

    unblock.open()
    t.strictSame(await jobIn(app, id, 'running'), { ...record, state: 'running', attempts: 1 })

    finish.open({ long: 'a\0', at: new Date(0) })
    const completed = await jobIn(app, id, 'completed')
    const result = { long: 'a\0', at: '1970-01-01T00:00:00.000Z' }
    t.strictSame(completed, { ...record, state: 'completed', attempts: 1, result })
    t.strictSame(Object.keys(completed.result), ['long', 'at'])
  })

  tap.test(`${store}: a result that keepResult cannot keep is reported, without another attempt`, needs, async (t) => {
    const { app, reports } = await start(t, { large: () => 'x'.repeat(2 ** 20), lossy: () => new Set() })

    const unasked = await complete(app, 'lossy', {}, { keepResult: undefined })
    t.match(unasked, { result: undefined, error: undefined }, 'a result is kept only on request')
    const lossy = await complete(app, 'lossy', {}, { keepResult: true })
    t.match(lossy, { attempts: 1, result: undefined, error: /result of job 'lossy'.*found Set/ })
    const large = await complete(app, 'large', {}, { keepResult: true })
    t.match(large, { attempts: 1, result: undefined, error: /limit is 1048576/ })

    t.strictSame(reports.entries.map(({ name, error }) => ({ name, code: error.code })), [
      { name: 'lossy', code: 'FST_DEFER_INVALID_PAYLOAD' },
      { name: 'large', code: 'FST_DEFER_PAYLOAD_TOO_LARGE' }
    ])
  })

  tap.test(`${store}: a failed job keeps its last message, and its id stays taken`, needs, async (t) => {
    async function broken (_payload, { attempt }) {
      throw new Error(`attempt ${attempt}\0`)
    }
    const { app } = await start(t, { broken })

    await app.dispatch('broken', {}, { id: 'once', attempts: 2, backoff: 0.5 })
    t.match(await jobIn(app, 'once', 'failed'), { attempts: 2, error: /^attempt 2/ })
    await app.dispatch('broken', {}, { id: 'once', attempts: Number.MAX_SAFE_INTEGER })
    t.match(await app.getJob('once'), { state: 'failed', attempts: 2 })
  })

  tap.test(`${store}: of the debounced jobs with one name and key, only the last runs`, needs, async (t) => {
    const ran = journal()
    const { app } = await start(t, { index: (text) => ran.add(text), other: (text) => ran.add(text) })
    await complete(app, 'index', 'seen', { id: 'seen' })

    // The first job has a long window, so that it is still waiting however slow the machine is.
    const replaced = await app.dispatch('index', 'replaced', { debounce: { key: 'a:1', ms: DAY } })
    const debounce = { key: 'a:1', ms: 100 }
    await app.dispatch('index', 'other key', { debounce: { ...debounce, key: 'b' } })
    await app.dispatch('other', 'other name', { debounce })
    await app.dispatch('index', 'last', { debounce })
    await app.dispatch('index', 'dropped for its id', { debounce, id: 'seen' })
    await ran.until(4)
    t.strictSame(ran.entries.toSorted(), ['last', 'other key', 'other name', 'seen'])
    t.equal(await app.getJob(replaced.id), undefined)

    await app.dispatch('index', 'next window', { debounce })
    await ran.until(5)
    t.equal(ran.entries[4], 'next window')
  })

  tap.test(`${store}: jobs without a priority run first, then those with the lowest number`, needs, async (t) => {
    const ran = journal()
    const unblock = latch()
    function work (text) {
      ran.add(text)
      return unblock
    }
    const { app } = await start(t, { work })
    await app.dispatch('work', 'blocker')
    await ran.until(1)

    await app.dispatch('work', '9', { priority: 9 })
    await app.dispatch('work', '2a', { priority: 2 })
    await app.dispatch('work', 'none', { priority: undefined })
    await app.dispatch('work', '2b', { priority: 2 })
    await app.dispatch('work', '0', { priority: 0 })
    unblock.open()
    t.strictSame(await ran.until(6), ['blocker', 'none', '0', '2a', '2b', '9'])
  })

  tap.test(`${store}: the jobs of a request keep their order, few or many`, needs, async (t) => {
    const numbersBelow = (count) => [...Array(count).keys()]
    const { app, noted } = await notingApp(t, start)
    app.get('/:count', async (request) => {
      for (const number of numbersBelow(Number(request.params.count))) request.dispatch('note', number)
      return ''
    })

    for (const count of [5, 40]) {
      await call(app, `/${count}`)
      t.strictSame(await noted(), numbersBelow(count))
    }
  })

  tap.test(`${store}: a job may be delayed by 30 days`, needs, async (t) => {
    const { app } = await start(t, { work: () => t.fail('not due') })
    app.get('/', async (request) => request.dispatch('work', {}, { delay: 30 * DAY }))

    const { id } = (await app.inject('/')).json()
    await turns(20)
    t.match(await app.getJob(id), { state: 'waiting', attempts: 0 })
  })
}
