import type { AnyReply, AnyRequest } from '../../types/core'
import { replaceHooks, type OnSendDone } from '../fastify/hooks'
import { passResponse } from '../request/response'
import type { RequestState } from '../request/state'
import { stateOf } from '../request/track'
import type { HeldResponse } from './held-response'

/**
 * Replaces the response with the 503 for a job that could not be stored. Its body comes from the app's error handler.
 *
 * It passes none of the app's `onError` or `onSend` hooks. Those have run for the first response, and may have
 * committed a transaction and released its connection, which another request may be using by now.
 */
export function sendUnavailable (state: RequestState, response: HeldResponse, error: unknown): void {
  replaceHooks(state.request, { onError: null, onSend: [deferOnSendUnavailable] })
  // This closes a stream, which the error handler cannot be reading from.
  response.setPayload(undefined)
  response.replaceWithError(error, 503)
}

/** Does the work of both our own `onSend` hooks. */
function deferOnSendUnavailable (request: AnyRequest, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  const state = stateOf(request)
  const body = request.method === 'HEAD' ? omitBody(reply, payload) : payload
  passResponse(state, reply, body, () => state.interceptor!.interceptLast(reply, body, done))
}

/** Fastify does this for its own HEAD routes, in an `onSend` hook that is skipped with the app's. */
function omitBody (reply: AnyReply, payload: unknown): unknown {
  const hasKnownLength = typeof payload === 'string' || Buffer.isBuffer(payload)
  if (hasKnownLength) reply.header('content-length', String(Buffer.byteLength(payload)))
  return hasKnownLength ? null : payload
}
