import type { QueueOptions, WorkerOptions } from '../../types/queue'
import { MAX_DELAY } from '../support/async'
import * as is from '../support/validate'
import { connectionRule } from './bullmq/connection'
import { jobsRule } from './jobs/definitions'

// The options of the plugin and of a worker. Those of a single job are in jobs/options.ts.

export const PLUGIN = 'fastify-defer/queue'

export const defaults = {
  queueName: 'fastify-defer',
  enqueueTimeout: 2_000,
  maxPayloadBytes: 1024 * 1024,
  maxWaiting: 100_000,
  poolSize: 10,
  fake: false
} as const

/** The options that both the plugin and a worker have. */
const sharedRules = {
  jobs: jobsRule,
  connection: connectionRule,
  queueName: {
    takes: 'a string without a colon',
    accepts: (value) => typeof value === 'string' && /^[^:]+$/.test(value)
  },
  enqueueTimeout: {
    takes: `a number of milliseconds from 1 to ${MAX_DELAY}`,
    accepts: (value) => typeof value === 'number' && value >= 1 && value <= MAX_DELAY
  },
  maxPayloadBytes: is.limit,
  poolSize: is.count,
  telemetry: {
    takes: "BullMQ's telemetry, such as new BullMQOtel(...) from bullmq-otel",
    accepts: (value) => is.isObject(value) && 'tracer' in value && 'contextManager' in value
  }
} satisfies Record<string, is.Rule>

export const pluginRules: is.Rules<QueueOptions> = {
  ...sharedRules,
  maxWaiting: is.limit,
  failover: is.boolean,
  fake: is.boolean,
  worker: {
    takes: "true, false or the worker's own options",
    accepts: (value) => typeof value === 'boolean' || is.isRecord(value)
  }
}

export const workerRules: is.Rules<WorkerOptions> = {
  ...sharedRules,
  concurrency: is.count,
  shutdownTimeout: is.milliseconds,
  workerOptions: {
    takes: "BullMQ's worker options, other than connection and prefix, which have to match the app's",
    accepts: (value) => is.isRecord(value) && !('connection' in value) && !('prefix' in value)
  },
  log: is.logger,
  onError: is.func
}

/** Checks the plugin's option `worker`, and returns the options that it gives to the worker in the app. */
export function checkWorkerOption (worker: QueueOptions['worker']): Partial<WorkerOptions> {
  if (typeof worker === 'boolean') return {}
  // These three are always the app's.
  const { jobs, connection, queueName, ...ownRules } = workerRules
  return is.checkOptions(`${PLUGIN}: option 'worker'`, worker, ownRules)
}
