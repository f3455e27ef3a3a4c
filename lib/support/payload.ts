import type { Readable } from 'node:stream'
import { noop } from './async'

// The kinds of payload that reach `onSend`, told apart as Fastify does.

export function isNodeStream (payload: unknown): payload is Readable {
  return typeof (payload as Readable | null | undefined)?.pipe === 'function'
}

export function isResponse (payload: unknown): payload is Response {
  return typeof payload === 'object' && Object.prototype.toString.call(payload) === '[object Response]'
}

export function webStreamOf (payload: unknown): ReadableStream | undefined {
  const body = (isResponse(payload) ? payload.body : payload) as ReadableStream | null | undefined
  return typeof body?.getReader === 'function' ? body : undefined
}

export function isStream (payload: unknown): boolean {
  return typeof payload === 'object' && (isNodeStream(payload) || webStreamOf(payload) !== undefined)
}

/** Releases a payload that will not be sent. */
export function discard (payload: unknown): void {
  // A stream that fails while nobody listens ends the process.
  if (isNodeStream(payload)) payload.on('error', noop).destroy?.()
  else webStreamOf(payload)?.cancel().catch(noop)
}
