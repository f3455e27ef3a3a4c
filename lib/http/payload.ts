import type { Readable } from 'node:stream'
import type { AnyReply } from '../../types/core'

// The kinds of payload that reach `onSend`, told apart as Fastify does.

export function isNodeStream (payload: unknown): payload is Readable {
  return typeof (payload as Readable | null | undefined)?.pipe === 'function'
}

function isResponse (payload: unknown): payload is Response {
  return typeof payload === 'object' && Object.prototype.toString.call(payload) === '[object Response]'
}

export function webStreamOf (payload: unknown): ReadableStream | undefined {
  const body = (isResponse(payload) ? payload.body : payload) as ReadableStream | null | undefined
  return typeof body?.getReader === 'function' ? body : undefined
}

export function isStream (payload: unknown): boolean {
  return typeof payload === 'object' && (isNodeStream(payload) || webStreamOf(payload) !== undefined)
}

export function isSendable (payload: unknown): boolean {
  return payload === undefined || payload === null || typeof payload === 'string' ||
    Buffer.isBuffer(payload) || isStream(payload) || isResponse(payload)
}

/** Fastify takes the status from a `Response` only after the `onSend` hooks. */
export function statusOf (reply: AnyReply, payload: unknown): number {
  return isResponse(payload) ? payload.status : reply.statusCode
}

const guessedTypes: unknown[] = ['application/json; charset=utf-8', 'text/plain; charset=utf-8', 'application/octet-stream']

/** Lets Fastify choose the content type anew, for another payload, unless the user chose it. */
export function forgetGuessedType (reply: AnyReply): void {
  if (guessedTypes.includes(reply.getHeader('content-type'))) reply.removeHeader('content-type')
}

function ignore (): void {}

/** A stream that fails before anyone listens ends the process. Fastify still finds the error when it gets the stream. */
export function muteErrors (payload: unknown): void {
  if (isNodeStream(payload)) payload.on('error', ignore)
}

/** Releases a payload that will not be sent. */
export function discard (payload: unknown): void {
  muteErrors(payload)
  if (isNodeStream(payload)) payload.destroy?.()
  else webStreamOf(payload)?.cancel().catch(ignore)
}
