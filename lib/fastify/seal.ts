import type { AnyReply } from '../../types/core'
import { inside, keysOf, type Private } from './keys'

// For holding a response. A plain request never comes here.

/** Sends any value as an error. With `afresh`, the app's error handlers get it even if they have been used for this reply. */
export function sendError (reply: AnyReply, error: unknown, afresh: boolean): void {
  const keys = keysOf(reply, 'headers')
  if (afresh) inside(reply)[keys.nextErrorHandler] = undefined
  inside(reply)[keys.hasStatusCode] = false // as for a handler's error, so that a redirect is a 302
  inside(reply)[keys.isError] = true
  reply.send(error)
}

/** The members of a reply that make up its response, under the reply's own keys. */
export type ReplyState = Private & { raw: AnyReply['raw'] }

/** Takes the response out of a reply, which keeps copies that count for nothing. */
export function seal (sealed: AnyReply): ReplyState {
  const reply = sealed as AnyReply & Private
  const keys = keysOf(reply, 'headers')
  const state = {
    raw: reply.raw,
    [keys.headers]: reply[keys.headers],
    [keys.trailers]: reply[keys.trailers],
    [keys.serializer]: reply[keys.serializer],
    [keys.hasStatusCode]: reply[keys.hasStatusCode],
    [keys.nextErrorHandler]: reply[keys.nextErrorHandler],
    [keys.hijacked]: false,
    [keys.isError]: false,
    [keys.isRunningOnErrorHook]: false,
    [keys.timer]: inside(reply.request)[keys.timer]
  }
  const headers = reply[keys.headers] = { ...reply[keys.headers] }
  if (Array.isArray(headers['set-cookie'])) headers['set-cookie'] = [...headers['set-cookie']]
  reply[keys.trailers] &&= { ...reply[keys.trailers] }
  return state
}

/** Puts the response back, except `raw`, over whatever was done to the sealed reply. */
export function unseal (sealed: AnyReply, state: ReplyState): void {
  const reply = sealed as AnyReply & Private
  const keys = keysOf(state, 'headers')
  reply[keys.headers] = state[keys.headers]
  reply[keys.trailers] = state[keys.trailers]
  reply[keys.serializer] = state[keys.serializer]
  reply[keys.hasStatusCode] = state[keys.hasStatusCode]
  reply[keys.nextErrorHandler] = state[keys.nextErrorHandler]
  reply[keys.hijacked] = state[keys.hijacked]
  reply[keys.isError] = false
  // A late `hijack()` clears the timer of `handlerTimeout`, and Fastify would then drop the response as stale.
  if (state[keys.timer] !== inside(reply.request)[keys.timer]) inside(reply.request)[keys.timer] = state[keys.timer]
}

/** For a `send` that is ignored, which may have been that of an error. */
export function forgetError (reply: AnyReply): void {
  inside(reply)[keysOf(reply, 'headers').isError] = false
}

/** With an open raw response, only this keeps `reply.sent` true. `unseal` undoes it. */
export function markSent (reply: AnyReply): void {
  inside(reply)[keysOf(reply, 'headers').hijacked] = true
}

/** Only the headers of a response, for a view that may change nothing else. */
export function headersOnly (state: ReplyState): Private {
  const { headers } = keysOf(state, 'headers')
  return { [headers]: state[headers] }
}

export function isHijacked (state: ReplyState): boolean {
  return state[keysOf(state, 'headers').hijacked] === true
}

/** After `handlerTimeout`, Fastify keeps `send` closed while `onSend` hooks run. Whoever holds the response may replace it. */
export function reopenSend (state: ReplyState): void {
  state[keysOf(state, 'headers').isRunningOnErrorHook] = false
}
