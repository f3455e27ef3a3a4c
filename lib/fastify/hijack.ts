import type { AnyReply } from '../../types/core'

// A hijacker may write its response straight to the socket, of which the raw response knows nothing.

const kBytesAtHijack = Symbol('fastify-defer.bytesAtHijack')

/** Stands in for `reply.hijack`, and notes how much had been written to the socket by then. */
export function hijack (this: AnyReply): AnyReply {
  this.raw[kBytesAtHijack] ??= this.raw.socket?.bytesWritten
  return Object.getPrototypeOf(this).hijack.call(this)
}

/** Whether the app has taken over the connection itself: it is an upgrade, or the socket has been written to. */
export function hasTakenSocket ({ request, raw }: AnyReply): boolean {
  // The requests of @fastify/websocket's `injectWS` are upgrades that have no socket.
  if (request.raw.upgrade === true || request.raw.socket === undefined) return true
  // An HTTP/2 socket is shared by many responses.
  return raw.stream === undefined && raw.socket?.bytesWritten > raw[kBytesAtHijack]
}
