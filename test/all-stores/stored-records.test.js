'use strict'

const { test } = require('tap')
const { Crashed } = require('../../dist/lib/queue/jobs/errors')
const { decode } = require('../../dist/lib/queue/bullmq/format')
const { recordOf } = require('../../dist/lib/queue/bullmq/record')

const earlierReason = 'The worker died or lost its lock in this job 2 times, which has used up its attempts. ' +
  'Find out whether the job itself ends or blocks the process.'

for (const [release, failedReason] of [['this', new Crashed(2).message], ['an earlier', earlierReason]]) {
  test(`a job that ${release} release gave up after two crashes has had two attempts`, async (t) => {
    const stored = { id: '1', name: 'work', attemptsStarted: 3, attemptsMade: 1, stalledCounter: 2, failedReason }
    t.equal(recordOf(stored, 'failed').attempts, 2)
  })
}

test('a job whose data is null is refused as that of another client', async (t) => {
  t.throws(() => decode(null), { code: 'FST_DEFER_UNKNOWN_FORMAT', message: /another BullMQ client/ })
})
