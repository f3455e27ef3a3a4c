import { isNodeStream, isResponse, isStream, webStreamOf } from '../support/payload'

// What we can tell of a body that a layer has left, and of what it has done with the old one.

export function isBytes (payload: unknown): payload is string | Buffer {
  return typeof payload === 'string' || Buffer.isBuffer(payload)
}

/** Whether Fastify can write it as it is, without serializing it. */
export function isSendable (payload: unknown): boolean {
  return payload === undefined || payload === null || isBytes(payload) || isStream(payload) || isResponse(payload)
}

/** Whether something reads a stream, or has begun to read the body of a web `Response`. */
export function isBeingRead (payload: unknown): boolean {
  if (isNodeStream(payload)) return payload.listenerCount('data') + payload.listenerCount('readable') > 0
  if (isResponse(payload) && payload.bodyUsed) return true
  return webStreamOf(payload)?.locked === true
}

function wasRead (stream: unknown): boolean {
  return isNodeStream(stream) ? stream.readableEnded : isBeingRead(stream)
}

/** Whether `body` has bytes that come from the stream `old`. For all we know, they are still in its encoding. */
export function isMadeFrom (old: unknown, body: unknown): boolean {
  if (isStream(body)) return isBeingRead(old)
  return Buffer.isBuffer(body) && wasRead(old)
}

/**
 * Whether a layer may have built on a body that the handler left out for HEAD, as @fastify/static does.
 * That is so for an empty body, and for a stream that the layer has read, since we cannot know what was in it.
 */
export function mayBeLeftOut (old: unknown): boolean {
  if (isBytes(old)) return old.length === 0
  return !isStream(old) || wasRead(old)
}
