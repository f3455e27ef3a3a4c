'use strict'

// `deferQueue.inspect` and `deferQueue.remove`, which are the same on every store.

const { inspect } = require('node:util')
const tap = require('tap')
const { latch } = require('../helpers/app')
const { askUntil, jobIn, queueApp } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const { test } = tap

const HOUR = 3_600_000
const RECORD_FIELDS = ['id', 'name', 'state', 'attempts', 'result', 'error']

function broken (_payload, { attempt }) {
  const cause = new Error('connect ECONNREFUSED')
  throw new TypeError(`fetch failed on attempt ${attempt}`, { cause })
}

function assertBetween (t, date, earliest, latest) {
  t.ok(date instanceof Date && date >= earliest && date <= latest, `${inspect(date)} is from ${earliest} to ${latest}`)
}

for (const [store, needs, , connect] of everyStore(tap)) {
  /** One app that stores its jobs and runs them, one at a time. */
  async function start (t, jobs) {
    const app = await queueApp(t, { jobs, worker: true, ...await connect() }, { concurrency: 1 })
    return app.ready()
  }

  test(`${store}: inspect shows a failed job's payload, times, and last stack with its causes`, needs, async (t) => {
    const app = await start(t, { broken })
    const payload = { card: 'payload-secret', note: 'naïve\0' }
    const before = Date.now()

    await app.dispatch('broken', payload, { id: 'order:1', attempts: 2, backoff: 0 })
    const record = await jobIn(app, 'order:1', 'failed')
    const { stack, dispatchedAt, finishedAt, ...rest } = await app.deferQueue.inspect('order:1')

    t.strictSame(rest, { ...record, payload, dueAt: undefined })
    t.match(stack, /^TypeError: fetch failed on attempt 2\n +at .*broken.*Caused by: /s)
    t.match(stack, /Caused by: Error: connect ECONNREFUSED\n +at /)
    assertBetween(t, dispatchedAt, before, Date.now())
    assertBetween(t, finishedAt, +dispatchedAt, Date.now())
    t.strictSame(Object.keys(record), RECORD_FIELDS, 'getJob shows none of that')
    t.strictSame(await app.deferQueue.list(), [record], 'list shows none of that')
    t.notMatch(inspect(app.logs, { depth: null }), 'payload-secret')
  })

  test(`${store}: inspect shows when a delayed job comes due, as soon as its response is there`, needs, async (t) => {
    const app = await queueApp(t, { jobs: { work () {} }, ...await connect() })
    app.get('/', async (request) => request.dispatch('work', [1], { delay: HOUR }))
    const before = Date.now()

    const { id } = (await app.inject('/')).json()
    const early = await app.deferQueue.inspect(id)
    await askUntil(async () => (await app.deferQueue.count()).waiting === 1)
    const later = await app.deferQueue.inspect(id)

    for (const job of [early, later]) {
      t.has(job, { state: 'waiting', payload: [1], stack: undefined, finishedAt: undefined })
      assertBetween(t, job.dueAt, before + HOUR, Date.now() + HOUR)
    }
  })

  test(`${store}: inspect shows why a job backs off, and until when`, needs, async (t) => {
    const failedAt = latch()
    const app = await start(t, {
      flaky () {
        failedAt.open(Date.now())
        throw new Error('busy')
      }
    })

    const { id } = await app.dispatch('flaky', undefined, { delay: 20, backoff: HOUR })
    await askUntil(async () => (await app.getJob(id)).error === 'busy')
    const job = await app.deferQueue.inspect(id)

    t.has(job, { state: 'waiting', attempts: 1, payload: undefined, finishedAt: undefined })
    t.match(job.stack, /^Error: busy/)
    assertBetween(t, job.dueAt, await failedAt + HOUR, Date.now() + HOUR)
  })

  test(`${store}: a job that runs, or waits only for a slot, has no due time and no end`, needs, async (t) => {
    const gate = latch()
    const app = await start(t, { blocker: () => gate, broken })
    t.teardown(gate.open)
    await app.dispatch('broken', 1, { id: 'retried', attempts: 1 })
    await jobIn(app, 'retried', 'failed')
    await app.dispatch('blocker', 2, { id: 'running' })
    await jobIn(app, 'running', 'running')

    await app.deferQueue.retry('retried')

    const unfinished = { stack: undefined, dueAt: undefined, finishedAt: undefined }
    t.has(await app.deferQueue.inspect('running'), { state: 'running', payload: 2, ...unfinished })
    t.has(await app.deferQueue.inspect('retried'), { state: 'waiting', payload: 1, ...unfinished })
  })

  test(`${store}: inspect shows a completed job's result, and a copy of its payload`, needs, async (t) => {
    const app = await start(t, { double: ({ number }) => number * 2 })
    const { id } = await app.dispatch('double', { number: 21 }, { keepResult: true })
    await jobIn(app, id, 'completed')

    const first = await app.deferQueue.inspect(id)
    first.payload.number = 0

    t.has(await app.deferQueue.inspect(id), { result: 42, payload: { number: 21 }, stack: undefined })
    t.type(first.finishedAt, Date)
  })

  test(`${store}: remove takes a completed or failed job, and frees its id`, needs, async (t) => {
    const app = await start(t, { work () {}, broken })
    for (const [name, state] of [['work', 'completed'], ['broken', 'failed']]) {
      const id = `a:${state}`
      await app.dispatch(name, 'first', { id, attempts: 1 })
      await jobIn(app, id, state)

      t.equal(await app.deferQueue.remove(id), true)

      t.equal(await app.deferQueue.inspect(id), undefined)
      t.equal(await app.deferQueue.remove(id), false)
      t.equal(await app.deferQueue.retry(id), false)
      t.equal((await app.deferQueue.count())[state], 0)
      await app.dispatch('work', 'second', { id })
      await jobIn(app, id, 'completed')
      t.has(await app.deferQueue.inspect(id), { payload: 'second', attempts: 1, stack: undefined })
    }
  })

  test(`${store}: remove leaves a job that waits or runs, also one that is being retried`, needs, async (t) => {
    const gate = latch()
    const app = await start(t, { blocker: () => gate, broken })
    const { deferQueue: queue } = app
    t.teardown(gate.open)
    await app.dispatch('broken', {}, { id: 'failed', attempts: 1 })
    await jobIn(app, 'failed', 'failed')
    await app.dispatch('blocker', {}, { id: 'running' })
    await jobIn(app, 'running', 'running')
    await app.dispatch('blocker', {}, { id: 'waiting' })
    await app.dispatch('blocker', {}, { id: 'delayed', delay: HOUR })

    for (const id of ['running', 'waiting', 'delayed']) t.equal(await queue.remove(id), false, id)
    const [wasRetried, wasRemoved] = await Promise.all([queue.retry('failed'), queue.remove('failed')])

    t.not(wasRetried, wasRemoved, 'only one of the two gets the job')
    t.strictSame(await queue.count(), { waiting: wasRetried ? 3 : 2, running: 1, completed: 0, failed: 0 })
  })

  test(`${store}: inspect and remove find nothing for an unknown id, and take only strings`, needs, async (t) => {
    const { deferQueue: queue } = await start(t, {})

    for (const id of ['unknown', '42', 'failed', 'a\0b', '', 'x'.repeat(257)]) {
      t.equal(await queue.inspect(id), undefined)
      t.equal(await queue.remove(id), false)
    }
    const code = 'FST_DEFER_INVALID_ARGUMENT'
    await t.rejects(queue.inspect(42), { code, message: /deferQueue.inspect\(\) takes a string.*String\(\)/ })
    await t.rejects(queue.remove({ id: 'a' }), { code, message: /deferQueue.remove\(\) takes a string.*an object/ })
  })
}

test('a fake queue has no job to inspect or remove', async (t) => {
  const app = await queueApp(t, { jobs: { work () {} }, fake: true })
  const { id } = await app.dispatch('work')

  t.equal(await app.deferQueue.inspect(id), undefined)
  t.equal(await app.deferQueue.remove(id), false)
})
