import type { EventEmitter } from 'node:events'
import type { Http2Stream } from 'node:http2'
import { Duplex } from 'node:stream'
import type { AnyRequest } from '../../types/core'

// What HTTP/1.1, HTTP/2 and `inject` say about the connection, in one vocabulary.

const HTTP2_POLL_INTERVAL = 250

const kIp = Symbol('fastify-defer.ip')
const kOpenRequests = Symbol('fastify-defer.openRequests')

/** What a request travels on: its socket, its HTTP/2 stream or, if it has neither, its response. */
export type Connection = EventEmitter & { destroyed?: boolean, [kOpenRequests]?: AnyRequest[] }

/** Missing for an injected request, which closing the server does not reach. */
export function connectionOf ({ raw }: AnyRequest): Connection | undefined {
  return raw.stream ?? (raw.socket?.[kOpenRequests] !== undefined || raw.socket instanceof Duplex ? raw.socket : undefined)
}

/** Whether the response can no longer be written. This turns true a little before the close event. */
export function isDisconnected ({ raw }: Pick<AnyRequest, 'raw'>): boolean {
  return raw.stream !== undefined ? raw.stream.closed : raw.socket?.destroyed === true
}

/** Whether the connection went before the response was through, asked as the response ends. */
export function wasCutShort (request: AnyRequest): boolean {
  const { raw } = request
  return raw.stream !== undefined ? raw.aborted || raw.stream.rstCode > 0 : isDisconnected(request)
}

/**
 * Has `onClose` called for a request if its connection closes before `unwatch`. There is one listener for all the
 * requests of a connection, which also reaches pipelined ones, whose responses get no close event.
 */
export function watch (connection: Connection, request: AnyRequest, onClose: (request: AnyRequest) => void): void {
  if (connection[kOpenRequests] === undefined) {
    const open: AnyRequest[] = connection[kOpenRequests] = []
    // Our listener must not be the one that sets off Node's leak warning. A limit of 0 means none.
    connection.setMaxListeners(connection.getMaxListeners() && connection.getMaxListeners() + 1)
    connection.once('close', () => open.splice(0).forEach(onClose))
    rememberAddress(request)
  }
  connection[kOpenRequests].push(request)
}

export function unwatch (connection: Connection, request: AnyRequest): void {
  const open = connection[kOpenRequests] ?? []
  // The last is the rule, as it is the only one unless requests are pipelined.
  if (open[open.length - 1] === request) open.pop()
  else if (open.includes(request)) open.splice(open.indexOf(request), 1)
}

/**
 * If a client goes away while a write is under way, Node closes the HTTP/2 stream but waits for
 * that write for ever, and emits nothing. Destroying the stream lets its session close too.
 */
export function pollHttp2Close (stream: Http2Stream, listener: { onClose (): void }): void {
  if (stream.destroyed) return
  const timer = setInterval(() => {
    if (!stream.closed) return
    listener.onClose()
    if (stream.readableEnded) stream.destroy()
  }, HTTP2_POLL_INTERVAL).unref()
  stream.once('close', () => clearInterval(timer))
}

const rememberedIp = {
  configurable: true,
  get (this: AnyRequest & { [kIp]?: string }) { return Reflect.get(Object.getPrototypeOf(this), 'ip', this) ?? this[kIp] }
}

/** Keeps `request.ip` readable once the connection has gone. */
function rememberAddress (request: AnyRequest & { [kIp]?: string }): void {
  if (request.raw.stream === undefined) {
    // eslint-disable-next-line @typescript-eslint/no-unused-expressions -- a socket keeps its address once it has been asked for it
    request.raw.socket?.remoteAddress
  } else if (!Object.hasOwn(request, 'ip')) {
    // An HTTP/2 request loses its socket with its stream. An address that the app has set stays anyway.
    request[kIp] = request.ip
    Object.defineProperty(request, 'ip', rememberedIp)
  }
}

/** A failed `pipeline(request.raw, ...)` takes the socket off the request in order to spare it, and with it `request.ip`. */
export function restoreSocket ({ raw }: AnyRequest, connection: Connection | null | undefined): void {
  if (raw.socket === null && connection instanceof Duplex) raw.socket = connection
}
