import type { AnyReply } from '../../types/core'
import { inside, keysOf } from './keys'

/** `await reply` and `return reply` will call `then`. */
export function replaceThen (reply: AnyReply, then: AnyReply['then']): void {
  reply.then = then
}

/** This has to come before any hook of the app's, which may put a wrapper of its own around `send`. */
export function replaceSend (reply: AnyReply, send: AnyReply['send']): void {
  reply.send = send
}

/** Fastify's own `reply.send`. */
export function sendThroughFastify (reply: AnyReply, payload: unknown): AnyReply {
  return Object.getPrototypeOf(reply).send.call(reply, payload)
}

/**
 * Fastify's own `reply.then`. Before 5.12.9 it also settles when the client leaves, although nothing was sent.
 * `fulfilled` is told which of the two it was.
 */
export function awaitReply (
  reply: AnyReply,
  fulfilled: (wasSent: boolean) => void,
  rejected: (error: Error) => void
): void {
  function onSettled (): void {
    // Those versions would now send an empty 200 in the handler's name, unless this says that the client has left.
    if (!reply.sent) Reflect.set(reply.request.raw, 'aborted', true)
    fulfilled(reply.sent)
  }
  Object.getPrototypeOf(reply).then.call(reply, onSettled, rejected)
}

/**
 * Makes `statusWasSet` false until the next `reply.code()`. To Fastify, a flag of 1 is as good as `true`.
 * `reply.code()` writes `true` again, which is how we see that it was called.
 */
export function watchForStatus (reply: AnyReply): void {
  const { hasStatusCode } = keysOf(reply, 'headers')
  if (inside(reply)[hasStatusCode]) inside(reply)[hasStatusCode] = 1
}

export function statusWasSet (reply: AnyReply): boolean {
  const { hasStatusCode } = keysOf(reply, 'headers')
  return inside(reply)[hasStatusCode] === true
}

/** Fastify stops this clock only when the response finishes, which it never does once the client has left. */
export function stopElapsedTime (reply: AnyReply, milliseconds: number): void {
  Object.defineProperty(reply, 'elapsedTime', { value: milliseconds, configurable: true })
}

/** Sends any value as an error, as Fastify does with what a handler throws. */
export function sendError (reply: AnyReply, error: unknown): void {
  const keys = keysOf(reply, 'headers')
  // Otherwise a redirect by the error handler would keep the error's status.
  inside(reply)[keys.hasStatusCode] = false
  inside(reply)[keys.isError] = true
  reply.send(error)
}

/** Fastify uses each error handler once for a reply. After this, it starts again with the innermost. */
export function resetErrorHandlers (reply: AnyReply): void {
  const { nextErrorHandler } = keysOf(reply, 'headers')
  inside(reply)[nextErrorHandler] = undefined
}

/** Fastify sets a flag before it sends an error. If we ignore that send, the flag must not stay for the next one. */
export function clearErrorFlag (reply: AnyReply): void {
  const { isError } = keysOf(reply, 'headers')
  inside(reply)[isError] = false
}
