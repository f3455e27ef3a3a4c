import type { AnyReply } from '../../types/core'
import { endedRaw } from './ended-raw'
import { inside, keysOf, type Private } from './keys'
import type { RawResponse } from './observe'
import type { OpenRaw } from './open-raw'

// While a response is held, its reply is "sealed". The response is taken out of it, and the reply looks as if it had
// been sent. So whatever the app still does to the reply changes nothing. A plain request never comes here.

/** The members of a reply that make up its response, under the reply's own keys. */
export type ResponseMembers = Private & { raw: RawResponse }

/** Takes the response out of a reply, and returns it. */
export function seal (reply: AnyReply): ResponseMembers {
  const keys = keysOf(reply, 'headers')
  const sealed = inside(reply)
  const members = {
    raw: reply.raw,
    [keys.headers]: sealed[keys.headers],
    [keys.trailers]: sealed[keys.trailers],
    [keys.serializer]: sealed[keys.serializer],
    [keys.hasStatusCode]: sealed[keys.hasStatusCode],
    [keys.nextErrorHandler]: sealed[keys.nextErrorHandler],
    [keys.hijacked]: false,
    [keys.isError]: false,
    [keys.isRunningOnErrorHook]: false,
    [keys.timer]: inside(reply.request)[keys.timer]
  }

  // The sealed reply keeps copies, which the app can still read.
  const headers = { ...sealed[keys.headers] }
  if (Array.isArray(headers['set-cookie'])) headers['set-cookie'] = [...headers['set-cookie']]
  sealed[keys.headers] = headers
  sealed[keys.trailers] &&= { ...sealed[keys.trailers] }

  reply.raw = endedRaw(members.raw)
  return members
}

/** Puts the response back, over whatever was done to the sealed reply. `raw` is the real response. */
export function unseal (reply: AnyReply, members: ResponseMembers, raw: RawResponse): void {
  const keys = keysOf(members, 'headers')
  const sealed = inside(reply)
  sealed[keys.headers] = members[keys.headers]
  sealed[keys.trailers] = members[keys.trailers]
  sealed[keys.serializer] = members[keys.serializer]
  sealed[keys.hasStatusCode] = members[keys.hasStatusCode]
  sealed[keys.nextErrorHandler] = members[keys.nextErrorHandler]
  sealed[keys.hijacked] = members[keys.hijacked]
  sealed[keys.isError] = false
  reply.raw = raw
  members.raw = raw

  // A late `hijack()` clears the timer of `handlerTimeout`, and Fastify would then drop the response as stale.
  const request = inside(reply.request)
  if (request[keys.timer] !== members[keys.timer]) request[keys.timer] = members[keys.timer]
}

/** While a stream is held, the raw response of a sealed reply has to look open. */
export function showOpenRaw (reply: AnyReply, members: ResponseMembers, openRaw: OpenRaw): void {
  // Only this flag then keeps `reply.sent` true.
  inside(reply)[keysOf(reply, 'headers').hijacked] = true
  reply.raw = openRaw.forApp
  members.raw = openRaw.forSteps
}

/** Undoes `showOpenRaw`, while the reply stays sealed. `raw` is the real response. */
export function showEndedRaw (reply: AnyReply, members: ResponseMembers, raw: RawResponse): void {
  reply.raw = endedRaw(raw)
  members.raw = raw
}

/** Only the headers of a response, for a view that may change nothing else. */
export function headersOnly (members: ResponseMembers): Private {
  const { headers } = keysOf(members, 'headers')
  return { [headers]: members[headers] }
}

export function isHijacked (members: ResponseMembers): boolean {
  const { hijacked } = keysOf(members, 'headers')
  return members[hijacked] === true
}

/** After `handlerTimeout` has struck, Fastify refuses a `send` while `onSend` hooks run. This allows one. */
export function allowSend (members: ResponseMembers): void {
  const { isRunningOnErrorHook } = keysOf(members, 'headers')
  members[isRunningOnErrorHook] = false
}
