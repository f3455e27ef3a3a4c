import type { AnyReply } from '../../types/core'
import { sharedWrapper } from './observe'

// After a hijack, the app may write its response straight to the socket. Node's response knows nothing of that.

const kBytesAtHijack = Symbol('fastify-defer.bytesAtHijack')

const notingBytes = sharedWrapper(function (this: AnyReply) {
  this.raw[kBytesAtHijack] ??= this.raw.socket?.bytesWritten
})

export function watchForHijack (reply: AnyReply): void {
  reply.hijack = notingBytes(reply.hijack)
}

/** Whether the app has taken over the connection of a hijacked reply: as an upgrade, or by writing to the socket. */
export function hasTakenSocket ({ request, raw }: AnyReply): boolean {
  // The requests of @fastify/websocket's `injectWS` are upgrades that have no socket.
  const isUpgrade = request.raw.upgrade === true || request.raw.socket === undefined
  const isSocketShared = raw.stream !== undefined
  return isUpgrade || (!isSocketShared && raw.socket?.bytesWritten > raw[kBytesAtHijack])
}
