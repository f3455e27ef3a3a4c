import type { RawResponse } from './observe'

function throwHeadersSent (): never {
  const error = new Error('Cannot set headers after they are sent to the client')
  throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' })
}

function ignoreWrite (this: unknown): unknown {
  return this
}

/** What differs on a response that has ended. */
const endedMembers = new Map<string | symbol, unknown>([
  ['writableEnded', true],
  ['headersSent', true],
  ['finished', true],
  ['write', ignoreWrite],
  ['end', ignoreWrite],
  ['flushHeaders', ignoreWrite],
  ['writeHead', throwHeadersSent],
  ['setHeader', throwHeadersSent],
  ['setHeaders', throwHeadersSent],
  ['appendHeader', throwHeadersSent],
  ['removeHeader', throwHeadersSent]
])

/** A member of the real response. A method is bound to it, so that Node's own code never sees a proxy. */
export function realMember (raw: RawResponse, key: string | symbol): unknown {
  const member = raw[key]
  return typeof member === 'function' ? member.bind(raw) : member
}

/** The first response wins, so a later `reply.code()` must not reach it. */
export function setExceptStatus (raw: RawResponse, key: string | symbol, value: unknown): boolean {
  const isStatus = key === 'statusCode' || key === 'statusMessage'
  return isStatus || Reflect.set(raw, key, value)
}

const endedProxyHandler: ProxyHandler<RawResponse> = {
  get: (raw, key) => endedMembers.get(key) ?? realMember(raw, key),
  set: setExceptStatus
}

/** A stand-in for `reply.raw` while a complete body is held. To the app, that response has been written. */
export function endedRaw (raw: RawResponse): RawResponse {
  return new Proxy(raw, endedProxyHandler)
}
