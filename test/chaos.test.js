'use strict'

const { test } = require('tap')
const { runChaos } = require('./helpers/chaos')

test('under random traffic nothing is lost, repeated, early or run for a failed request', async (t) => {
  const { violations, handled, aborted, ran, completed } = await runChaos({ seed: 1, requests: 2000 })
  t.strictSame(violations.slice(0, 3), [])
  t.equal(completed, ran, 'the counters agree')
  t.ok(handled > 1800 && aborted > 200, `${handled} were handled and ${aborted} lost their client`)
})
