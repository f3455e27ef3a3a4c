'use strict'

// What keeps jobs apart as they run, which is the same on every store.

const { AsyncLocalStorage } = require('node:async_hooks')
const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { latch } = require('../helpers/app')
const { askUntil, jobIn, journal } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

for (const [store, options, start] of everyStore(tap)) {
  tap.test(`${store}: what one job enters reaches no other`, options, async (t) => {
    const tenant = new AsyncLocalStorage()
    const seen = journal()
    const { app } = await start(t, { work: (name) => tenant.enterWith(seen.add(tenant.getStore()) ?? name) })
    await app.dispatch('work', 'A')
    for (const delay of [0, 1, 1, 1]) await app.dispatch('work', 'B', { delay })
    t.strictSame(await seen.until(5), Array(5).fill(undefined))
  })

  tap.test(`${store}: of simultaneous debounced jobs the last one wins`, options, async (t) => {
    const ran = journal()
    const { app } = await start(t, { work: ran.add })
    const keys = [...'abcdefgh']
    await app.getJob('connects')
    await Promise.all(keys.flatMap((key) => [1, 2, 3, 4, 5].map((at) => app.dispatch('work', key + at, { debounce: { key, ms: at < 5 ? 600_000 : 100 } }))))
    t.strictSame((await ran.until(keys.length)).sort(), keys.map((key) => `${key}5`))
    t.strictSame(await app.deferQueue.list({ state: 'waiting' }), [])
  })

  tap.test(`${store}: debounced runs do not overlap, and none is tried again after a later one`, options, async (t) => {
    const [events, finish] = [journal(), latch()]
    async function work (name) {
      events.add(`${name} begins`)
      if (name === 'old') throw await finish
    }
    const { app } = await start(t, { work }, { concurrency: 3 })
    const debounced = (name, backoff) => app.dispatch('work', name, { debounce: { key: 'a', ms: 1 }, backoff })
    const old = await debounced('old', 3_000)
    await events.until(1)
    await sleep(2) // past its window
    await debounced('new')
    await jobIn(app, (await app.dispatch('work', 'unrelated', { delay: 300 })).id, 'completed')
    finish.open(events.add('old fails') ?? new Error('failed'))
    await askUntil(async () => [undefined, 'completed'].includes((await app.getJob(old.id))?.state))
    await events.until(4)
    t.strictSame(events.entries, ['old begins', 'unrelated begins', 'old fails', 'new begins'])
  })
}
