import { tracingChannel } from 'node:diagnostics_channel'
import type { FastifyInstance } from 'fastify'
import type { Runner } from '../runner'
import { onHandlerSettled, onHandlerStart, onServerClosed } from './hooks'

/** avvio's own method. Unlike `addHook`, it works on a running app. */
type Closable = FastifyInstance & { onClose (hook: () => Promise<void>): void }

const handlerChannel = tracingChannel('fastify.request.handler')
let subscribedApps = 0

/** The channel serves the whole process, so all apps share one subscription. Returns the undo. */
function subscribe (): () => void {
  if (subscribedApps++ === 0) {
    handlerChannel.start.subscribe(onHandlerStart)
    handlerChannel.asyncStart.subscribe(onHandlerSettled)
  }
  return function unsubscribe () {
    if (--subscribedApps > 0) return
    handlerChannel.start.unsubscribe(onHandlerStart)
    handlerChannel.asyncStart.unsubscribe(onHandlerSettled)
  }
}

/** Ties a runner to the app's start and close. */
export function manageLifecycle (fastify: FastifyInstance, runner: Runner, shutdownTimeout: number): void {
  let unsubscribe: (() => void) | undefined
  let deadline: NodeJS.Timeout | undefined

  function startDeadline (): void {
    deadline ??= setTimeout(() => runner.close(), shutdownTimeout)
  }

  async function finishWork (): Promise<void> {
    startDeadline()
    onServerClosed(runner)
    await runner.idle(true)
    clearTimeout(deadline)
    runner.close()
    unsubscribe?.()
    unsubscribe = undefined
  }

  fastify.addHook('onReady', function followHandlers (done) {
    unsubscribe = subscribe()
    done()
  })

  // Waiting here would be too early for requests in flight, and bounded by `pluginTimeout`. But
  // `onClose` hooks run last in, first out, so one added now runs first, once the server has closed.
  fastify.addHook('preClose', function closeFirst (done) {
    startDeadline()
    ;(fastify as Closable).onClose(finishWork)
    done()
  })

  // Fastify skips our `preClose` hook if an earlier one fails.
  fastify.addHook('onClose', finishWork)
}
