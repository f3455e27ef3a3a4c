import type { Backoff, DispatchOptions, JobHandler, QueueOptions, WorkerOptions } from '../../types/queue'
import { MAX_DELAY } from '../support/async'
import * as is from '../support/validate'

export const PLUGIN = 'fastify-defer/queue'

export const defaults = {
  queueName: 'fastify-defer',
  enqueueTimeout: 2_000,
  maxPayloadBytes: 1024 * 1024,
  attempts: 3,
  backoff: { type: 'exponential', delay: 1_000 },
  delay: 0
} as const

function isRedisUrl (text: string): boolean {
  try {
    const { protocol, hostname, pathname, username, password } = new URL(text)
    decodeURIComponent(username + password)
    return /^rediss?:$/.test(protocol) && hostname !== '' && /^(\/\d*)?$/.test(pathname)
  } catch {
    return false
  }
}

/** ioredis would pass over `url` and connect to localhost, and BullMQ cannot work under a `keyPrefix`. */
function isRedisOptions (value: unknown): boolean {
  return is.isRecord(value) && !('url' in value) && !value.keyPrefix && typeof value.on !== 'function'
}

const connection: is.Rule = {
  takes: 'a URL such as redis://user:password@host:6379/0, with special characters percent-encoded, or ioredis options (not a client, and without url or keyPrefix)',
  accepts: (value) => typeof value === 'string' ? isRedisUrl(value) : isRedisOptions(value),
  describe: (value) => typeof value === 'string' ? `another string (${value.length} characters, not shown as it may hold a password)` : is.describe(value)
}

const jobs: is.Rule = {
  takes: 'an object with a function for each job name',
  accepts: (value) => typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Map)
}

const queueName: is.Rule = {
  takes: 'a string without a colon',
  accepts: (value) => typeof value === 'string' && /^[^:]+$/.test(value)
}

const backoffType = is.oneOf('fixed', 'exponential')

export const dispatchRules: is.Rules<DispatchOptions> = {
  always: is.boolean,
  attempts: is.count,
  backoff: {
    takes: `${is.milliseconds.takes}, or { type: ${backoffType.takes}, delay }`,
    accepts: (value) => is.isRecord(value)
      ? Object.keys(value).length === 2 && backoffType.accepts(value.type) && is.milliseconds.accepts(value.delay)
      : is.milliseconds.accepts(value)
  },
  delay: is.milliseconds
}

export const pluginRules: is.Rules<QueueOptions> = {
  jobs,
  connection,
  queueName,
  enqueueTimeout: {
    takes: `a number of milliseconds from 1 to ${MAX_DELAY}`,
    accepts: (value) => is.milliseconds.accepts(value) && (value as number) >= 1
  },
  maxPayloadBytes: is.limit
}

export const workerRules: is.Rules<WorkerOptions> = {
  jobs,
  connection,
  queueName,
  concurrency: is.count,
  shutdownTimeout: is.milliseconds,
  workerOptions: {
    takes: "BullMQ's worker options, other than connection and prefix, which have to match the app's",
    accepts: (value) => is.isRecord(value) && !('connection' in value) && !('prefix' in value)
  },
  log: is.logger,
  onError: is.func
}

export function requireConnection (subject: string, value: unknown): void {
  is.checkOption(`${subject}: option 'connection'`, value, connection)
}

export function checkJobs (subject: string, given: QueueOptions['jobs']): Map<string, JobHandler> {
  is.checkOption(`${subject}: option 'jobs'`, given, jobs)
  const handlers = new Map(Object.entries(given))
  for (const [name, handler] of handlers) is.checkOption(`${subject}: job ${is.quote(name)}`, handler, is.func)
  return handlers
}

export function toBackoff (backoff: number | Backoff): Backoff {
  return typeof backoff === 'number' ? { type: 'fixed', delay: backoff } : { ...backoff }
}
