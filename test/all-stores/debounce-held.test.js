'use strict'

// Debounced jobs that come due while an earlier one of their key is running.

const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { retention } = require('../../dist/lib/queue/jobs/store')
const { latch } = require('../helpers/app')
const { askUntil, jobIn, journal, queueApp } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const debounce = { key: 'a', ms: 1 }

/** Far more debounced jobs than the worker has slots. */
const MANY = process.env.FULL_TESTS === '1' ? 250 : 40

/** An app in which the debounced job `long` is running, until `finish` is opened. */
async function startLongRun (t, start, concurrency) {
  const ran = journal()
  const finish = latch()
  function work (name) {
    ran.add(name)
    if (name === 'long') return finish
  }
  const { app } = await start(t, { work }, { concurrency })
  await app.dispatch('work', 'long', { debounce })
  await ran.until(1)
  return { app, ran, finish }
}

async function dispatchOneByOne (app, count) {
  let last
  for (let index = 1; index <= count; index++) {
    last = await app.dispatch('work', index, { debounce })
    await sleep(2) // Each comes due before the next is dispatched.
  }
  return last
}

for (const [store, options, start] of everyStore(tap)) {
  tap.test(`${store}: many debounced jobs behind a long run leave one, and hold up no other`, options, async (t) => {
    const { app, ran, finish } = await startLongRun(t, start, 2)
    const last = await dispatchOneByOne(app, MANY)
    await jobIn(app, (await app.dispatch('work', 'unrelated')).id, 'completed')
    await askUntil(async () => {
      const { waiting, running } = await app.deferQueue.count()
      return waiting === 1 && running === 1
    })

    finish.open()
    await jobIn(app, last.id, 'completed')
    t.strictSame(ran.entries, ['long', 'unrelated', MANY])
    t.strictSame(await app.deferQueue.count(), { waiting: 0, running: 0, completed: 3, failed: 0 })
  })

  tap.test(`${store}: of the debounced jobs that wait for a busy worker, only the last runs`, options, async (t) => {
    const { app, ran, finish } = await startLongRun(t, start, 1)
    const last = await dispatchOneByOne(app, 5)
    finish.open()
    await jobIn(app, last.id, 'completed')
    t.strictSame(ran.entries, ['long', 5])
  })

  tap.test(`${store}: a debounced job leaves alone a job that has its predecessor's id now`, options, async (t) => {
    const { app, finish } = await startLongRun(t, start, 1)
    await app.dispatch('work', 'cancelled', { id: 'reused', debounce })
    await app.deferQueue.cancel('reused')
    await app.dispatch('work', 'plain', { id: 'reused', delay: 60_000 })
    await app.dispatch('work', 'next', { debounce })
    finish.open()
    t.match(await app.getJob('reused'), { state: 'waiting' })
  })
}

tap.test('in process, a debounce key still works after its failed job has given way to another', async (t) => {
  const { count } = retention.failed
  retention.failed.count = 1
  t.teardown(() => { retention.failed.count = count })
  const ran = journal()
  function work (key) {
    ran.add(key)
    throw new Error('failed')
  }
  const app = await queueApp(t, { jobs: { work } })
  for (const key of ['a', 'b', 'a']) {
    const { id } = await app.dispatch('work', key, { attempts: 1, debounce: { key, ms: 1 } })
    await jobIn(app, id, 'failed')
  }
  t.strictSame(ran.entries, ['a', 'b', 'a'])
})
