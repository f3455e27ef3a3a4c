'use strict'

const { limits } = require('../../dist/lib/queue/bullmq/limits')

/** Short enough for a quick test, and long enough for a server on a busy machine to answer in time. */
const SHORT_LIMITS = { checkInterval: 200, retryDelay: 100, answerTimeout: 2_000 }

/**
 * Lowers the queue's time limits in this process, until the test ends. Pass `tap` itself for a whole file.
 * `others` replaces some of the short limits, or adds to them. Returns the limits that now apply.
 */
function lowerLimits (t, others) {
  const before = { ...limits }
  t.teardown(() => { Object.assign(limits, before) })
  return Object.assign(limits, SHORT_LIMITS, others)
}

module.exports = { lowerLimits }
