'use strict'

// When the worker of the option `worker` starts.

const tap = require('tap')
const { latch } = require('../helpers/app')
const { askUntil, jobIn, journal, queueApp, startWorker } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const { test } = tap

for (const [store, needs, , connect] of everyStore(tap).slice(1)) {
  /** Resolves when a worker that starts now has run a job. One that started earlier has had time to do the same. */
  async function timeForAWorker (t) {
    const ran = latch()
    const { worker } = await startWorker(t, { jobs: { work: ran.open }, ...await connect() })
    await worker.dispatch('work')
    await ran
  }

  /** An app that has not booted yet, with one job that waits for its worker. */
  async function appWithWaitingJob (t, work) {
    const queue = { jobs: { work }, ...await connect() }
    const app = await queueApp(t, { ...queue, worker: true })
    const { id } = await app.dispatch('work')
    return { app, id }
  }

  test(`${store}: the worker starts after the onReady hooks of later plugins and child scopes`, needs, async (t) => {
    const events = journal()
    const { app } = await appWithWaitingJob(t, () => events.add('job'))
    const slowHook = (name) => async () => {
      await timeForAWorker(t)
      events.add(name)
    }
    app.addHook('onReady', slowHook('later hook'))
    app.register(async (child) => {
      child.register(async (grandchild) => grandchild.addHook('onReady', slowHook('hook of a child scope')))
    })

    await app.ready()

    t.strictSame(await events.until(3), ['later hook', 'hook of a child scope', 'job'])
  })

  test(`${store}: the worker never starts if a later onReady hook fails the boot`, needs, async (t) => {
    const { app, id } = await appWithWaitingJob(t, () => t.fail('the job ran'))
    app.register(async (child) => {
      child.addHook('onReady', async () => {
        await timeForAWorker(t)
        throw new Error('no cache')
      })
    })

    await t.rejects(app.ready(), { message: 'no cache' })
    await timeForAWorker(t)

    t.match(await app.getJob(id), { state: 'waiting', attempts: 0 })
  })

  test(`${store}: a later onReady hook finds the worker, and can close it before it starts`, needs, async (t) => {
    const { app, id } = await appWithWaitingJob(t, () => t.fail('the job ran'))
    app.addHook('onReady', async () => app.deferQueue.worker.close())

    await app.ready()
    await timeForAWorker(t)

    t.match(await app.getJob(id), { state: 'waiting', attempts: 0 })
  })

  test(`${store}: the worker is there right after ready(), and becomes healthy`, needs, async (t) => {
    const { app, id } = await appWithWaitingJob(t, () => {})

    await app.ready()
    const { worker } = app.deferQueue

    await jobIn(app, id, 'completed')
    t.ok(await askUntil(() => worker.isHealthy))
  })

  test(`${store}: workerOptions that BullMQ refuses fail the boot`, needs, async (t) => {
    const worker = { workerOptions: { stalledInterval: -1 } }
    const app = await queueApp(t, { jobs: {}, worker, ...await connect() })

    await t.rejects(app.ready(), { code: 'FST_DEFER_INVALID_OPTION', message: /stalledInterval/ })
  })
}
