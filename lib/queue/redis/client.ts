import type { Cluster, Redis } from 'ioredis'
import { noop } from '../../support/async'

export type RedisClient = Redis | Cluster

export function isCluster (client: RedisClient): client is Cluster {
  return client.isCluster
}

/** When a replica takes over behind one address, the old primary keeps its clients and refuses their writes so. */
export function isReadOnlyError (error: Error): boolean {
  return error.message.includes('READONLY')
}

/** The status stays `ready` for a moment after the socket has been ended. */
export function isReady (client: RedisClient): boolean {
  return client.status === 'ready' && (isCluster(client) || client.stream.writable)
}

/** If looking up the server's address fails, ioredis ends the client without asking its `retryStrategy`. */
export function reviveIfEnded (client: RedisClient): void {
  if (client.status === 'end') client.connect().catch(noop)
}

/** Closes the present connection. The client then makes a new one. */
export function dropConnection (client: RedisClient): void {
  const shouldReconnect = true
  client.disconnect(shouldReconnect)
}

/** Disconnects a client so that nothing of it can keep the process alive. */
export function endForGood (client: RedisClient): void {
  // In an outage, BullMQ connects a client again when it ends.
  client.connect = () => Promise.reject(new Error('the queue has closed'))
  // If a socket is just connecting, ioredis 5 would still subscribe to the sentinels, and never leave them.
  Object.assign(client.options, { failoverDetector: false })
  client.disconnect()
}
