'use strict'

const { test } = require('tap')
const { startFixture } = require('./helpers/child')

for (const library of ['node:test', '@sinonjs/fake-timers']) {
  test(`under the clock of ${library}, work starts and drains, and only the waits follow it`, async (t) => {
    t.strictSame((await startFixture(t, 'fake-clock.js', [library])).message, {
      drained: ['callback'],
      'after 29999': [],
      'after 1': ['FST_DEFER_TIMEOUT'],
      'after 30000': ['attempt 1'],
      'after 5000': ['attempt 2'],
      restored: ['callback', 'callback']
    })
  })
}
