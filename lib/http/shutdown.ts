import type { FastifyInstance } from 'fastify'
import { addLateCloseHook } from '../fastify/routes'
import type { Scheduler } from '../run/scheduler'
import { onServerClosed } from './hooks'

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
    await scheduler.idle(true)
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
