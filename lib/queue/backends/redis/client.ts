import type { Cluster, Redis } from 'ioredis'

const kOnReady = Symbol('fastify-defer.onReady')

export type Client = Redis | Cluster

export const isCluster = (client: Client): client is Cluster => client.isCluster

/** After a failover behind one address, the old primary keeps its clients and answers this for ever. */
export const isDemoted = (error: Error): boolean => error.message.includes('READONLY')

export function isReady (client: Client): boolean {
  return client.status === 'ready' && (isCluster(client) || client.stream.writable)
}

/** In an outage BullMQ waits to reconnect, and does so if the client ends meanwhile. Its retries would keep the process alive. */
export function endForGood (client: Client): void {
  client.connect = () => Promise.reject(new Error('the worker has closed'))
  client.disconnect()
}

/** Only the latest check waits, so that an outage piles up no listeners. */
export function whenReady (client: Client & { [kOnReady]?: () => void }): Promise<void> | undefined {
  if (client[kOnReady] !== undefined) client.off('ready', client[kOnReady])
  if (client.status !== 'ready') return new Promise((resolve) => { client.once('ready', client[kOnReady] = resolve) })
}
