import type { FastifyInstance } from 'fastify'
import { addLateCloseHook } from './fastify/routes'
import { logProblem } from './run/report'
import type { Scheduler } from './run/scheduler'
import { Unanswered } from './support/errors'
import { onServerClosed } from './request/track'

/** How long a close may wait for a request before it says so. */
const PATIENCE = 1_000

/** Work has `timeout` and its reports. A request that never answers has neither. */
function logWait ({ expected }: Scheduler, shutdownTimeout: number): void {
  const [first] = expected
  if (first !== undefined) logProblem(first, 'warn', { err: new Unanswered(shutdownTimeout), requests: expected.size }, 'close() is waiting for a request')
}

/** Has `close()` wait for the work, for up to `timeout`, before any other `onClose` hook runs. */
export function waitOnClose (fastify: FastifyInstance, scheduler: Scheduler, timeout: number): void {
  let deadline: NodeJS.Timeout | undefined

  function startDeadline (): void {
    if (deadline !== undefined) return
    deadline = setTimeout(() => scheduler.close(), timeout)
    scheduler.willCloseAt(Date.now() + timeout)
  }

  async function finishWork (): Promise<void> {
    startDeadline()
    onServerClosed(scheduler)
    const notice = setTimeout(() => logWait(scheduler, timeout), Math.min(PATIENCE, timeout / 2))
    await scheduler.idle(true)
    clearTimeout(notice)
    clearTimeout(deadline)
    scheduler.close()
  }

  // Waiting here would be too early for requests in flight, and bounded by `pluginTimeout`. But
  // `onClose` hooks run last in, first out, so one added now runs first, once the server has closed.
  fastify.addHook('preClose', function closeFirst (done) {
    startDeadline()
    addLateCloseHook(fastify, finishWork)
    done()
  })

  // Fastify skips our `preClose` hook if an earlier one fails.
  fastify.addHook('onClose', finishWork)
}
