import type { DeferredCallback } from '../deferred/callback'
import { logProblem } from './report'
import { describeTask, reportLoss, type TaskEnvironment } from './task'

/**
 * Keeps the callbacks whose transactions have outlasted `timeout`, while their runner goes on without them.
 * Each is given to `putBack` when its transactions have ended, unless it has been cancelled or lost by then.
 */
export function setAside (
  callbacks: DeferredCallback[],
  environment: TaskEnvironment,
  putBack: (callback: DeferredCallback) => void
): void {
  const { scheduler, settings, source } = environment
  const message = `a transaction is still open after ${settings.timeout} ms. ` +
    'Its work is set aside, and runs if it succeeds'
  logProblem(source, 'warn', { waiting: callbacks.map(describeTask) }, message)

  const stopKeeping = scheduler.keepAside((loss, error) => {
    for (const callback of callbacks.filter(({ state }) => state === 'overdue')) {
      callback.markTaken()
      reportLoss(callback, loss, error, environment)
    }
  })

  let stillWaiting = callbacks.length
  function waitForTransactions (callback: DeferredCallback): void {
    // Once one of its transactions has failed, the others no longer matter.
    const open = callback.shouldRun(true) ? callback.openTransaction : undefined
    if (open !== undefined) {
      open.ended.then(() => waitForTransactions(callback))
      return
    }

    stillWaiting--
    if (stillWaiting === 0) stopKeeping()
    if (callback.state === 'overdue') putBack(callback)
  }
  callbacks.forEach(waitForTransactions)
}
