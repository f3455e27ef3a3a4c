'use strict'

const tap = require('tap')
const { openBackend } = require('../../dist/lib/queue/backends/open')
const { BullMqStore } = require('../../dist/lib/queue/stores/bullmq')
const { claimTurn } = require('../../dist/lib/queue/worker/debounce')
const { everyStore } = require('../helpers/stores')

for (const [name, options, , connect] of everyStore(tap).slice(1)) {
  tap.test(`${name}: of two debounced jobs that have read the same mark, only one may begin`, options, async (t) => {
    const store = new BullMqStore(openBackend({ ...await connect(), poolSize: 1 }, console), 20_000)
    t.teardown(() => store.close())
    await store.count()
    for (const round of [1, 2]) {
      const turns = await Promise.all(['a', 'b'].map((id) => claimTurn(store, { id, token: round }, { key: 'key', at: round })))
      t.strictSame(turns.sort(), ['run', 'wait'])
    }
  })
}
