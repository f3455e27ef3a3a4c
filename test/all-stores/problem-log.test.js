'use strict'

const { test } = require('tap')
const { ProblemLog } = require('../../dist/lib/queue/bullmq/problem-log')

const SECOND = 1_000
const MINUTE = 60 * SECOND

/** A log on a clock that moves only with `pass(ms)`. `lines` gets the error's message, or else the line's. */
function logWithClock (t) {
  let now = 0
  t.capture(performance, 'now', () => now)
  const lines = []
  const log = new ProblemLog({ error: ({ err }) => lines.push(err.message), info: (message) => lines.push(message) })
  return {
    lines,
    fail: (message) => log.report('Redis', new Error(message)),
    recover: () => log.reportRecovery('Redis'),
    pass (ms) { now += ms }
  }
}

const BACK = 'fastify-defer: Redis is back'

test('a lasting fault is logged once, and then every five minutes', async (t) => {
  const { lines, fail, pass } = logWithClock(t)
  for (let second = 0; second < 11 * 60; second++) {
    fail(`refused at second ${second}`)
    pass(SECOND)
  }
  t.strictSame(lines, ['refused at second 0', 'refused at second 300', 'refused at second 600'])
})

test('two faults that alternate are each logged once', async (t) => {
  const { lines, fail } = logWithClock(t)
  for (let round = 0; round < 10; round++) {
    fail('refused')
    fail('timed out')
  }
  t.strictSame(lines, ['refused', 'timed out'])
})

test('a fault whose words change with each retry is logged only five times', async (t) => {
  const { lines, fail } = logWithClock(t)
  for (const letter of 'abcdefghij') fail(`node ${letter} is gone`)
  t.equal(lines.length, 5)
})

test('a server that keeps coming and going is logged as one outage', async (t) => {
  const { lines, fail, recover, pass } = logWithClock(t)
  for (let second = 0; second < 60; second++) {
    fail('read-only')
    recover()
    pass(SECOND)
  }
  t.strictSame(lines, ['read-only', BACK])
})

test('a second outage is logged although it has the same cause', async (t) => {
  const { lines, fail, recover, pass } = logWithClock(t)
  for (let outage = 0; outage < 2; outage++) {
    fail('refused')
    recover()
    pass(MINUTE)
  }
  t.strictSame(lines, ['refused', BACK, 'refused', BACK])
})

test('a fault that returns right after a recovery, and stays, is logged again within seconds', async (t) => {
  const { lines, fail, recover, pass } = logWithClock(t)
  fail('refused')
  recover()
  for (let second = 0; second < 10; second++) {
    fail('refused')
    pass(SECOND)
  }
  t.strictSame(lines, ['refused', BACK, 'refused'])
})
