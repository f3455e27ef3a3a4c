import type { EventEmitter } from 'node:events'
import { Duplex } from 'node:stream'
import type { AnyRequest } from '../../types/core'

/** Node's request. Over HTTP/2 it has a `stream`, and over HTTP/1.1 only a `socket`. */
type RawRequest = AnyRequest['raw']

const kRememberedIp = Symbol('fastify-defer.ip')

type RequestWithIp = AnyRequest & { [kRememberedIp]?: string }

/** Whether the response can no longer be written. This turns true a little before the close event. */
export function isDisconnected (raw: RawRequest): boolean {
  if (raw.stream !== undefined) return raw.stream.closed
  return raw.socket?.destroyed === true
}

/** Whether the connection went before the response was through. Ask this as the response ends. */
export function wasCutShort ({ raw }: AnyRequest): boolean {
  if (raw.stream !== undefined) return raw.aborted || raw.stream.rstCode > 0
  return isDisconnected(raw)
}

/** Our listener must not be the one that sets off Node's leak warning. */
export function allowOneMoreListener (emitter: EventEmitter): void {
  const limit = emitter.getMaxListeners()
  const isUnlimited = limit === 0
  emitter.setMaxListeners(isUnlimited ? 0 : limit + 1)
}

const ipOrRememberedIp = {
  configurable: true,
  get (this: RequestWithIp) {
    return Reflect.get(Object.getPrototypeOf(this), 'ip', this) ?? this[kRememberedIp]
  }
}

/** Keeps `request.ip` readable after the connection has closed. Once for each connection is enough. */
export function rememberAddress (request: RequestWithIp): void {
  if (request.raw.stream === undefined) {
    // A socket keeps its address once it has been asked for it.
    // eslint-disable-next-line @typescript-eslint/no-unused-expressions
    request.raw.socket?.remoteAddress
    return
  }

  // An HTTP/2 request loses its socket with its stream. An address that the app has set stays by itself.
  if (Object.hasOwn(request, 'ip')) return
  request[kRememberedIp] = request.ip
  Object.defineProperty(request, 'ip', ipOrRememberedIp)
}

/** A failed `pipeline(request.raw, ...)` takes the socket off the request to spare it, and with it `request.ip`. */
export function restoreSocket ({ raw }: AnyRequest, socket: unknown): void {
  if (raw.socket === null && socket instanceof Duplex) raw.socket = socket
}
