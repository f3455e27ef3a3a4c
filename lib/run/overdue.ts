import type { DeferredCallback } from '../deferred/callback'
import { labelOf, type Caller } from './call'
import { logProblem } from './report'

/** Lets a run go on without the callbacks whose transactions have outlasted `timeout`, and gives each back when those end. */
export function setAside (run: Caller & { restore (callback: DeferredCallback): void }, callbacks: DeferredCallback[]): void {
  const { scheduler, settings, source } = run
  logProblem(source, 'warn', { waiting: callbacks.map(labelOf) }, `a transaction is still open after ${settings.timeout} ms. Its work is set aside, and runs if it succeeds`)

  const remove = scheduler.keepAside((loss, error) => {
    for (const callback of callbacks.filter(({ state }) => state === 'overdue')) {
      callback.state = 'taken'
      run.lose(callback, loss, error)
    }
  })

  let left = callbacks.length
  function follow (callback: DeferredCallback): unknown {
    const open = callback.counts(true) ? callback.openTransaction : undefined
    if (open !== undefined) return open.ended.then(() => follow(callback))
    if (--left === 0) remove()
    if (callback.state === 'overdue') run.restore(callback)
  }
  callbacks.forEach(follow)
}
