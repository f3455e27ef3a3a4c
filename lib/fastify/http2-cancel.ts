import type { FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest } from '../../types/core'
import type { HookDone } from './hooks'
import { inside, keysOf } from './keys'

export function speaksHttp2 ({ server }: FastifyInstance): boolean {
  return 'updateSettings' in server
}

/**
 * An `onRequest` hook that makes an HTTP/2 cancel a hang-up like any other.
 *
 * A cancel fires the response's `finish` event, on which Fastify sets the timer of `handlerTimeout` to null. It does
 * so for a mere read of `request.signal` too. A null timer is how Fastify knows that the time limit has struck, so it
 * would then drop the handler's result, and throw at a later `reply.send`. This puts the stopped timer back.
 */
export function deferKeepTimer (request: AnyRequest, { raw }: AnyReply, done: HookDone): void {
  const { timer } = keysOf(request, 'context')
  let timerBeforeFinish: unknown

  // Fastify's own listener lies between these two.
  raw.prependListener('finish', () => {
    timerBeforeFinish = inside(request)[timer]
  })
  raw.on('finish', () => {
    const wasCancelled = !raw.writableEnded
    if (wasCancelled) inside(request)[timer] = timerBeforeFinish
  })
  done()
}
