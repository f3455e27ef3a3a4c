import type { AnyReply } from '../../types/core'
import { inside, keysOf } from './keys'

/**
 * Fastify's own `reply.then`, which `await reply` and `return reply` call. Before 5.12.9 it also settles when
 * the client leaves, which looks like a handler that returned nothing. `onCutShort` is told of that.
 */
export function awaitReply (reply: AnyReply, fulfilled: () => void, rejected: (error: Error) => void, onCutShort: () => void): void {
  Object.getPrototypeOf(reply).then.call(reply, () => {
    if (!reply.sent) {
      // Early versions would now send an empty 200 in the handler's name, unless this says that the client has gone.
      Reflect.set(reply.request.raw, 'aborted', true)
      onCutShort()
    }
    fulfilled()
  }, rejected)
}

/** Makes `statusWasSet` false until the next `reply.code()`. Fastify asks only whether its flag is truthy. */
export function watchStatus (reply: AnyReply): void {
  const { hasStatusCode } = keysOf(reply, 'headers')
  if (inside(reply)[hasStatusCode]) inside(reply)[hasStatusCode] = 1
}

export function statusWasSet (reply: AnyReply): boolean {
  return inside(reply)[keysOf(reply, 'headers').hasStatusCode] === true
}

/** Fastify stops this clock only when the response finishes, which it never does once the client has left. */
export function stopElapsedTime (reply: AnyReply, milliseconds: number): void {
  Object.defineProperty(reply, 'elapsedTime', { value: milliseconds, configurable: true })
}
