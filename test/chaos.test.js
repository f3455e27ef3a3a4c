'use strict'

const { test } = require('tap')
const { runChaos } = require('./helpers/chaos')

const REQUESTS = process.env.FULL_TESTS === '1' ? 2000 : 400

test('under random traffic nothing is lost, repeated, early or run for a failed request', async (t) => {
  const { violations, handled, aborted, ran, completed } = await runChaos({ seed: 1, requests: REQUESTS })
  t.strictSame(violations.slice(0, 3), [])
  t.equal(completed, ran, 'the counters agree')
  t.ok(handled > 0.9 * REQUESTS, `${handled} requests were handled`)
  t.ok(aborted > 0.1 * REQUESTS, `${aborted} requests lost their client`)
})
