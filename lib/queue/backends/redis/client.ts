import type { Cluster, Redis } from 'ioredis'
import { noop } from '../../../support/async'

export type Client = Redis | Cluster

export function isCluster (client: Client): client is Cluster {
  return client.isCluster
}

/** After a failover behind one address, the old primary keeps its clients and answers their writes with this error. */
export function isDemoted (error: Error): boolean {
  return error.message.includes('READONLY')
}

/** The status stays `ready` for a moment after the socket has been ended. */
export function isReady (client: Client): boolean {
  return client.status === 'ready' && (isCluster(client) || client.stream.writable)
}

/** ioredis ends a client, without asking its `retryStrategy`, when looking up the server's address fails or is cut. */
export function reviveIfEnded (client: Client): void {
  if (client.status === 'end') client.connect().catch(noop)
}

/** In an outage BullMQ connects a client again when it ends, and those attempts would keep the process alive. */
export function endForGood (client: Client): void {
  client.connect = () => Promise.reject(new Error('the queue has closed'))
  client.disconnect()
}
