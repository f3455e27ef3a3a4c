import type { AppDispatchOptions, JobDefinition, JobHandler, ListOptions, QueueOptions, WorkerOptions } from '../../types/queue'
import { MAX_DELAY } from '../support/async'
import * as is from '../support/validate'
import { connectionRule } from './bullmq/connection'
import { transactionRule } from './postgres/transaction-option'

export const PLUGIN = 'fastify-defer/queue'

export const defaults = {
  queueName: 'fastify-defer',
  enqueueTimeout: 2_000,
  maxPayloadBytes: 1024 * 1024,
  maxWaiting: 100_000,
  poolSize: 10,
  fake: false
} as const

const DAY = 24 * 60 * 60

/** How many finished jobs are kept, and for how many seconds. */
export const retention = {
  completed: { count: 1_000, age: DAY },
  failed: { count: 10_000, age: 30 * DAY }
} as const

/** A hundred years. */
export const MAX_WAIT = 36_500 * DAY * 1_000

/** BullMQ's limit. */
const MAX_PRIORITY = 2 ** 21 - 1

const jobs: is.Rule = {
  takes: 'an object with a function or a definition for each job name',
  accepts: (value) => typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Map)
}

const wait: is.Rule = {
  takes: 'a number of milliseconds from 0 to a hundred years',
  accepts: (value) => typeof value === 'number' && value >= 0 && value <= MAX_WAIT
}

/** A negative delay is a due time that has passed, as `remindAt - Date.now()` can be. */
const delay: is.Rule = {
  takes: 'a number of milliseconds, up to a hundred years',
  accepts: (value) => typeof value === 'number' && Number.isFinite(value) && value <= MAX_WAIT
}

export const idRule: is.Rule = {
  takes: 'a string of 1 to 256 characters',
  accepts: (value) => typeof value === 'string' && /^.{1,256}$/su.test(value),
  describe: (value) => typeof value === 'number' ? `${value} (convert it with String())` : is.describe(value)
}

/** An object with exactly these members. */
function shape (members: Record<string, is.Rule>): is.Rule['accepts'] {
  const entries = Object.entries(members)
  return (value) => is.isRecord(value) && Object.keys(value).length === entries.length && entries.every(([key, rule]) => rule.accepts(value[key]))
}

const backoffType = is.oneOf('fixed', 'exponential')

export const dispatchRules: is.Rules<AppDispatchOptions> = {
  always: is.boolean,
  attempts: is.count,
  backoff: {
    takes: `${wait.takes}, or { type: ${backoffType.takes}, delay }`,
    accepts: (value) => wait.accepts(value) || shape({ type: backoffType, delay: wait })(value)
  },
  delay,
  id: idRule,
  debounce: {
    takes: `{ key, ms }, with ${idRule.takes} and a number of milliseconds above 0`,
    accepts: shape({ key: idRule, ms: { ...wait, accepts: (value) => value !== 0 && wait.accepts(value) } })
  },
  priority: {
    takes: `a whole number from 0 to ${MAX_PRIORITY}`,
    accepts: (value) => value === 0 || (is.count.accepts(value) && (value as number) <= MAX_PRIORITY)
  },
  keepResult: is.boolean,
  timeout: is.timeout,
  transaction: transactionRule
}

const { attempts, backoff, priority, keepResult, timeout } = dispatchRules

const definitionRules: is.Rules<JobDefinition> = { handler: is.func, attempts, backoff, priority, keepResult, timeout }

const MAX_LISTED = 1_000

export const listRules: is.Rules<ListOptions> = {
  state: is.oneOf('waiting', 'running', 'completed', 'failed'),
  limit: { takes: `a whole number from 1 to ${MAX_LISTED}`, accepts: (value) => is.count.accepts(value) && (value as number) <= MAX_LISTED },
  offset: { takes: 'a whole number from 0 up', accepts: (value) => value === 0 || is.count.accepts(value) }
}

const sharedRules = {
  jobs,
  connection: connectionRule,
  queueName: {
    takes: 'a string without a colon',
    accepts: (value) => typeof value === 'string' && /^[^:]+$/.test(value)
  },
  enqueueTimeout: {
    takes: `a number of milliseconds from 1 to ${MAX_DELAY}`,
    accepts: (value) => is.milliseconds.accepts(value) && (value as number) >= 1
  },
  maxPayloadBytes: is.limit,
  poolSize: is.count,
  telemetry: {
    takes: "BullMQ's telemetry, such as new BullMQOtel(...) from bullmq-otel",
    accepts: (value) => ['tracer', 'contextManager'].every((key) => key in Object(value))
  }
} satisfies Record<string, is.Rule>

export const pluginRules: is.Rules<QueueOptions> = {
  ...sharedRules,
  maxWaiting: is.limit,
  failover: is.boolean,
  fake: is.boolean,
  worker: { takes: "true, false or the worker's own options", accepts: (value) => is.boolean.accepts(value) || is.isRecord(value) }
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

export function checkOwnWorker (given: Exclude<QueueOptions['worker'], boolean>): Partial<WorkerOptions> {
  const { jobs, connection, queueName, ...ownRules } = workerRules
  return is.checkOptions(`${PLUGIN}: option 'worker'`, given, ownRules)
}

export type Definitions = ReadonlyMap<string, JobDefinition & { handler: JobHandler }>

/** `self` is the handlers' `this`. */
export function checkJobs (subject: string, given: QueueOptions['jobs'], self?: object): Definitions {
  is.checkOption(`${subject}: option 'jobs'`, given, jobs)
  return new Map(Object.entries(given).map(([name, entry]) => {
    const where = `${subject}: job ${is.quote(name)}`
    const definition = is.isRecord(entry) ? is.checkOptions(where, entry as JobDefinition, definitionRules) : { handler: entry as JobHandler }
    is.checkOption(where, definition.handler, { ...is.func, takes: 'a function, or an object whose handler is one' })
    return [name, { ...definition, handler: Object.defineProperty(definition.handler.bind(self as never), 'name', { value: definition.handler.name }) }]
  }))
}
