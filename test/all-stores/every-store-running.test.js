'use strict'

// What keeps jobs apart as they run, which is the same on every store.

const { AsyncLocalStorage } = require('node:async_hooks')
const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { latch } = require('../helpers/app')
const { askUntil, jobIn, journal } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const HOUR = 3_600_000

for (const [store, needs, start] of everyStore(tap)) {
  tap.test(`${store}: the async context that one job enters reaches no other job`, needs, async (t) => {
    const tenant = new AsyncLocalStorage()
    const seen = journal()
    function work (name) {
      seen.add(tenant.getStore())
      tenant.enterWith(name)
    }
    const { app } = await start(t, { work })

    await app.dispatch('work', 'A')
    for (const delay of [0, 1, 1, 1]) await app.dispatch('work', 'B', { delay })
    t.strictSame(await seen.until(5), Array(5).fill(undefined))
  })

  tap.test(`${store}: of simultaneous debounced jobs, the last one wins`, needs, async (t) => {
    const ran = journal()
    const { app } = await start(t, { work: ran.add })
    // Any call waits for the connection.
    await app.getJob('unknown')

    const keys = [...'abcdefgh']
    const dispatches = []
    for (const key of keys) {
      for (const number of [1, 2, 3, 4, 5]) {
        // The earlier jobs have a long window, so that they are still waiting however slow the machine is.
        const ms = number < 5 ? HOUR : 100
        dispatches.push(app.dispatch('work', `${key}${number}`, { debounce: { key, ms } }))
      }
    }
    await Promise.all(dispatches)

    await ran.until(keys.length)
    t.strictSame(ran.entries.toSorted(), keys.map((key) => `${key}5`))
    t.strictSame(await app.deferQueue.list({ state: 'waiting' }), [])
  })

  tap.test(`${store}: debounced runs do not overlap, and none is tried again after a later one`, needs, async (t) => {
    const events = journal()
    const mayFail = latch()
    async function work (name) {
      events.add(`${name} begins`)
      if (name !== 'old') return
      await mayFail
      throw new Error('failed')
    }
    const { app } = await start(t, { work }, { concurrency: 3 })
    const debounce = { key: 'a', ms: 1 }

    const old = await app.dispatch('work', 'old', { debounce, backoff: 3_000 })
    await events.until(1)
    // The window of the old job has to pass.
    await sleep(2)
    await app.dispatch('work', 'new', { debounce })

    // By the time that this job has run, the new one is long due.
    const unrelated = await app.dispatch('work', 'unrelated', { delay: 300 })
    await jobIn(app, unrelated.id, 'completed')

    events.add('old fails')
    mayFail.open()
    await askUntil(async () => {
      const job = await app.getJob(old.id)
      return job === undefined || job.state === 'completed'
    })
    t.strictSame(await events.until(4), ['old begins', 'unrelated begins', 'old fails', 'new begins'])
  })
}
