import type { ClusterOptions, RedisOptions } from 'ioredis'
import type { Target } from '../bullmq/connection'
import { loadIoredis } from '../bullmq/peers'
import { isCluster, type RedisClient } from './client'

// This file decides which of a user's ioredis options the queue's own clients keep.
//
// People tune ioredis for their app's short commands, but a worker blocks for seconds, has to outlast every outage,
// and reads replies in their default shape. So options for time limits, retries and replies are replaced here.
// All others stay the user's: addresses, credentials, TLS, names, and what a proxy may need, such as `protocol`.

export type RedisTarget = Extract<Target, { kind: 'options' | 'client' }>

/** Who uses a client. */
export type Purpose = 'producer' | 'worker'

const OWN_OPTIONS = {
  // The queue has deadlines of its own. `undefined` leaves each of these at ioredis's default.
  commandTimeout: undefined,
  socketTimeout: undefined,
  blockingTimeout: undefined,
  connectTimeout: undefined,
  // Without this limit, one sentinel that is silent would keep a client from asking the others.
  sentinelCommandTimeout: 2_000,
  // A connection that is given up is probably dead, so there is no point in waiting for its goodbye.
  disconnectTimeout: 0,
  lazyConnect: false,
  enableAutoPipelining: false,
  stringNumbers: false,
  replyMapping: 'legacy',
  monitor: false,
  himportFieldsets: undefined
} as const satisfies RedisOptions

const OWN_CLUSTER_OPTIONS = {
  lazyConnect: false,
  enableAutoPipelining: false,
  himportFieldsets: undefined,
  // A replica may not have the job that was just stored.
  scaleReads: 'master',
  // Commands would wait for a node that is gone, instead of going to its successor.
  clusterNodeRetryStrategy: null,
  // In ioredis 5 its timer can outlive the client, and keep the process alive. Moved keys are found without it.
  slotsRefreshInterval: undefined,
  maxRedirections: undefined,
  retryDelayOnMoved: undefined,
  retryDelayOnFailover: undefined,
  retryDelayOnClusterDown: undefined,
  retryDelayOnTryAgain: undefined
} as const satisfies ClusterOptions

const OPTIONS_FOR = {
  // By default ioredis keeps a command until Redis is back, long after its request has had a 503.
  producer: { enableOfflineQueue: false, autoResendUnfulfilledCommands: false, maxRetriesPerRequest: 0 },
  // A worker's commands wait for as long as an outage lasts.
  worker: { enableOfflineQueue: true, autoResendUnfulfilledCommands: true, maxRetriesPerRequest: null }
} as const satisfies Record<Purpose, RedisOptions>

/** The longest delay before the next attempt to connect that a user's strategy can ask for. */
const MAX_RECONNECT_DELAY = 1_000

/** ioredis's default. A user may raise it for a slow network, but less could keep a Cluster from ever connecting. */
const MIN_SLOTS_REFRESH_TIMEOUT = 1_000

/** The options that the user gave for a connection to one server. */
export function givenOptions (target: RedisTarget): RedisOptions {
  if (target.kind === 'options') return target.options
  const { client } = target
  if (isCluster(client)) return client.options.redisOptions ?? {}
  return {
    ...client.options,
    // The client may have selected another database since it was made.
    db: client.condition?.select ?? client.options.db,
    // ioredis fills in `false` where the user said nothing, so on a client that value is no sign of a choice.
    failoverDetector: undefined
  }
}

/** Makes a client of the queue's own. A client that the user gave is only copied. */
export function createClient (
  target: RedisTarget,
  purpose: Purpose,
  reconnectOnError: RedisOptions['reconnectOnError']
): RedisClient {
  const given = givenOptions(target)
  const options = {
    ...given,
    ...OWN_OPTIONS,
    ...OPTIONS_FOR[purpose],
    reconnectOnError,
    retryStrategy: neverGivingUp(given.retryStrategy),
    sentinelRetryStrategy: neverGivingUp(given.sentinelRetryStrategy),
    // In a planned failover, the old primary takes writes for another ten seconds, and they are all lost.
    failoverDetector: given.failoverDetector ?? true
  }

  if (target.kind === 'options') {
    const Redis = loadIoredis()
    return new Redis(options)
  }
  const { client } = target
  if (!isCluster(client)) return client.duplicate(options)
  return client.duplicate([], {
    ...OWN_CLUSTER_OPTIONS,
    enableOfflineQueue: options.enableOfflineQueue,
    clusterRetryStrategy: neverGivingUp(client.options.clusterRetryStrategy),
    slotsRefreshTimeout: Math.max(client.options.slotsRefreshTimeout!, MIN_SLOTS_REFRESH_TIMEOUT),
    // A Cluster connects to each node when it first needs it.
    redisOptions: { ...options, lazyConnect: true }
  })
}

type Strategy = (attempt: number, reason?: Error) => unknown

/** The user's strategy may set the pace of reconnecting, but it can neither end it nor put it off for long. */
function neverGivingUp (strategy: Strategy | null | undefined): (attempt: number, reason?: Error) => number {
  return (attempt, reason) => {
    const wanted = askSafely(() => strategy?.(attempt, reason))
    const isDelay = typeof wanted === 'number' && wanted >= 0
    return isDelay ? Math.min(wanted, MAX_RECONNECT_DELAY) : Math.min(attempt * 50, 500)
  }
}

/** Some of the user's functions give up by throwing. Inside ioredis, that would end the process. */
export function askSafely (ask: () => unknown): unknown {
  try {
    return ask()
  } catch {
    return undefined
  }
}
