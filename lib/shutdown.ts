import type { FastifyInstance } from 'fastify'
import { addLateCloseHook } from './fastify/hooks'
import { closeInjectedStreams } from './request/track'
import { logProblem } from './run/report'
import type { Scheduler } from './run/scheduler'
import { Unanswered } from './support/errors'

/** How long a close may wait for a request before it says so. */
const LOG_AFTER = 1_000

/** Has `close()` wait for the work, for up to `shutdownTimeout`, before any other `onClose` hook runs. */
export function waitForWorkOnClose (fastify: FastifyInstance, scheduler: Scheduler, shutdownTimeout: number): void {
  let deadline: NodeJS.Timeout | undefined

  function startDeadline (): void {
    if (deadline !== undefined) return
    deadline = setTimeout(() => scheduler.close(), shutdownTimeout)
    scheduler.willCloseAt(Date.now() + shutdownTimeout)
  }

  /** Slow work is reported when it times out. A request that never answers would keep the close waiting in silence. */
  function logUnansweredRequest (): void {
    const [first] = scheduler.awaitedRequests
    if (first === undefined) return
    const fields = { err: new Unanswered(shutdownTimeout), requests: scheduler.awaitedRequests.size }
    logProblem(first, 'warn', fields, 'close() is waiting for a request')
  }

  async function finishWork (): Promise<void> {
    startDeadline()
    closeInjectedStreams(scheduler)
    const logTimer = setTimeout(logUnansweredRequest, Math.min(LOG_AFTER, shutdownTimeout / 2))
    await scheduler.waitForWorkAndRequests()
    clearTimeout(logTimer)
    clearTimeout(deadline)
    scheduler.close()
  }

  // We cannot wait in `preClose`: requests are still in flight, and `pluginTimeout` would end the wait.
  // But `onClose` hooks run last in, first out. So one that is added now runs first, once the server has closed.
  fastify.addHook('preClose', function closeFirst (done) {
    startDeadline()
    addLateCloseHook(fastify, finishWork)
    done()
  })

  // Fastify skips our `preClose` hook if an earlier one fails.
  fastify.addHook('onClose', finishWork)
}
