'use strict'

// Ids, results and the ways to dispatch, which are the same on every store.

const tap = require('tap')
const { defer, deferTransaction, runWithDefer } = require('fastify-defer')
const { dispatch } = require('fastify-defer/queue')
const { call, latch, turns } = require('../helpers/app')
const { jobIn, journal } = require('../helpers/queue')
const { everyStore, notingApp } = require('../helpers/stores')

const rollBack = (fn) => deferTransaction(fn, { succeeded: () => false })

for (const [store, options, start] of everyStore(tap)) {
  tap.test(`${store}: a handle or the collection cancels a job until it is handed over`, options, async (t) => {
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
    t.strictSame([await noted(), await app.getJob(id), Object.keys(kept)], [['kept'], undefined, ['id', 'cancel']])
  })

  tap.test(`${store}: transactions and succeeded decide for jobs as for callbacks`, options, async (t) => {
    const { app, noted } = await notingApp(t, start, { ambient: true, succeeded: (request, _reply, { ok }) => ok && !request.query.fails })
    let commit
    app.get('/', async (request) => {
      rollBack(() => [request.dispatch('note', 'rolled back'), dispatch('note', 'bare, rolled back'), dispatch('note', 'always', { always: true })])
      deferTransaction(() => dispatch('note', 'committed'))
      deferTransaction(() => dispatch('note', 'committed late') && (commit = latch()))
      await rollBack(() => app.dispatch('note', 'of the app'))
      return ''
    })
    for (const [url, expected] of [['/', ['always', 'committed', 'committed late', 'of the app']], ['/?fails=1', ['always', 'of the app']]]) {
      await app.inject(url)
      commit.open(await turns(3))
      t.strictSame((await noted()).sort(), expected)
    }
  })

  tap.test(`${store}: the bare dispatch() works in app.runWithDefer, and says so elsewhere`, options, async (t) => {
    const { app, noted } = await notingApp(t, start)
    await app.runWithDefer(() => dispatch('note', 'succeeded'))
    await app.runWithDefer(() => dispatch('note', 'turned down'), { succeeded: () => false })
    t.strictSame(await noted(), ['succeeded'])
    t.throws(() => dispatch('note'), { code: 'FST_DEFER_NO_SCOPE', message: /ambient: true.*app\.runWithDefer/ })
    await t.rejects(runWithDefer(() => dispatch('note')), { code: 'FST_DEFER_NO_SCOPE', message: /has no queue/ })
  })

  tap.test(`${store}: a job's own jobs are there when it completes, and only from the attempt that succeeds`, options, async (t) => {
    const ran = journal()
    const { app } = await start(t, {
      parent (_payload, { attempt }) {
        dispatch('child', attempt, { id: `child ${attempt}` })
        if (attempt === 1) throw new Error('once more')
      },
      child: (attempt) => defer(() => ran.add(attempt))
    })
    const { id } = await app.dispatch('parent', undefined, { backoff: 0 })
    t.match(await jobIn(app, id, 'completed'), { attempts: 2, error: 'once more' })
    t.match([await app.getJob('child 1'), await app.getJob('child 2')], [undefined, { name: 'child' }])
    t.strictSame(await ran.until(1), [2])
  })

  tap.test(`${store}: any text is an id, and a job that has one runs once`, options, async (t) => {
    const ran = journal()
    const { app } = await start(t, { work: (_payload, { id }) => ran.add(id) })
    const ids = ['42', '0', 'a:b', 'a:b:c', 'wait', 'meta', 'id-42', '~0034', ' ', '{x}\n\0\ud800', '😀'.repeat(256), '379fc568-0485-4aae-810d-129cb97495be']
    app.get('/', async (request) => [...ids, ...ids].map((id) => request.dispatch('work', {}, { id }).id))
    await Promise.all([app.inject('/'), app.inject('/')])
    for (const id of ids) t.equal((await jobIn(app, id, 'completed')).id, id)
    await call(app)
    await jobIn(app, (await app.dispatch('work', {}, { id: 'last' })).id, 'completed')
    t.strictSame(ran.entries.toSorted(), [...ids, 'last'].sort())
    for (const unknown of ['', 'active', 'x'.repeat(10_000)]) t.equal(await app.getJob(unknown), undefined)
    await t.rejects(app.getJob(42), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  })

  tap.test(`${store}: getJob follows a job from the response to its result`, options, async (t) => {
    const [turn, finish] = [latch(), latch()]
    const { app } = await start(t, { first: () => turn, work: () => finish })
    await app.dispatch('first')
    app.get('/', async (request, reply) => reply.code(request.query.status).send(request.dispatch('work', {}, { keepResult: true })))
    const [{ id }, refused] = [(await app.inject('/?status=202')).json(), (await app.inject('/?status=400')).json()]
    const record = { id, name: 'work', state: 'waiting', attempts: 0, result: undefined, error: undefined }
    t.strictSame([await app.getJob(id), await app.getJob(refused.id)], [record, undefined])
    turn.open()
    t.strictSame(await jobIn(app, id, 'running'), { ...record, state: 'running', attempts: 1 })
    finish.open({ long: 'a\0', at: new Date(0) })
    const completed = await jobIn(app, id, 'completed')
    t.strictSame(completed, { ...record, state: 'completed', attempts: 1, result: { long: 'a\0', at: '1970-01-01T00:00:00.000Z' } })
    t.strictSame(Object.keys(completed.result), ['long', 'at'])
  })

  tap.test(`${store}: a result is kept only on request, and one that cannot be is reported without another attempt`, options, async (t) => {
    const { app, reports } = await start(t, { large: () => 'x'.repeat(2 ** 20), lossy: () => new Set() })
    const finished = async (name, keepResult) => jobIn(app, (await app.dispatch(name, {}, { keepResult })).id, 'completed')
    t.match(await finished('lossy', undefined), { result: undefined, error: undefined })
    t.match(await finished('lossy', true), { attempts: 1, result: undefined, error: /result of job 'lossy'.*found Set/ })
    t.match(await finished('large', true), { attempts: 1, result: undefined, error: /limit is 1048576/ })
    t.strictSame(reports.entries.map(({ name, error }) => [name, error.code]), [['lossy', 'FST_DEFER_INVALID_PAYLOAD'], ['large', 'FST_DEFER_PAYLOAD_TOO_LARGE']])
  })

  tap.test(`${store}: a failed job keeps its last message and its id`, options, async (t) => {
    const { app } = await start(t, { broken: (_payload, { attempt }) => Promise.reject(new Error(`attempt ${attempt}\0`)) })
    await app.dispatch('broken', {}, { id: 'once', attempts: 2, backoff: 0.5 })
    t.match(await jobIn(app, 'once', 'failed'), { attempts: 2, error: /^attempt 2/ })
    await app.dispatch('broken', {}, { id: 'once', attempts: Number.MAX_SAFE_INTEGER })
    t.match(await app.getJob('once'), { state: 'failed', attempts: 2 })
  })

  tap.test(`${store}: of the debounced jobs with one name and key, only the last runs`, options, async (t) => {
    const ran = journal()
    const { app } = await start(t, { index: (text) => ran.add(text), other: (text) => ran.add(text) })
    const debounced = (name, key, text, id, ms = 100) => app.dispatch(name, text, { id, debounce: { key, ms } })
    await jobIn(app, (await app.dispatch('index', 'seen', { id: 'seen' })).id, 'completed')
    const { id } = await debounced('index', 'a:1', 'replaced', undefined, 600_000)
    await debounced('index', 'b', 'other key')
    await debounced('other', 'a:1', 'other name')
    await debounced('index', 'a:1', 'last')
    await debounced('index', 'a:1', 'dropped for its id', 'seen')
    t.strictSame([(await ran.until(4)).sort(), await app.getJob(id)], [['last', 'other key', 'other name', 'seen'], undefined])
    await debounced('index', 'a:1', 'next window')
    t.equal((await ran.until(5))[4], 'next window')
  })

  tap.test(`${store}: jobs without a priority come first, then the lowest number`, options, async (t) => {
    const [ran, gate] = [journal(), latch()]
    const { app } = await start(t, { work: (text) => ran.add(text) ?? gate })
    await app.dispatch('work', 'blocker')
    await ran.until(1)
    for (const [text, priority] of [['9', 9], ['2a', 2], ['none', undefined], ['2b', 2], ['0', 0]]) await app.dispatch('work', text, { priority })
    gate.open()
    t.strictSame(await ran.until(6), ['blocker', 'none', '0', '2a', '2b', '9'])
  })

  tap.test(`${store}: the jobs of a request keep their order, few or many`, options, async (t) => {
    const { app, noted } = await notingApp(t, start)
    const numbers = (count) => [...Array(Number(count)).keys()]
    app.get('/:count', async (request) => numbers(request.params.count).map((at) => request.dispatch('note', at)))
    for (const count of [5, 40]) t.strictSame(await call(app, `/${count}`).then(noted), numbers(count))
  })

  tap.test(`${store}: a delay may be 30 days`, options, async (t) => {
    const { app } = await start(t, { work: () => t.fail('not due') })
    app.get('/', async (request) => request.dispatch('work', {}, { delay: 30 * 86_400_000 }))
    const { id } = (await app.inject('/')).json()
    await turns(20)
    t.match(await app.getJob(id), { state: 'waiting', attempts: 0 })
  })
}
