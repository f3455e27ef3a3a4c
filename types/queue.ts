import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { ErrorDetails, Logger } from './core'

/** The second argument of a job's handler. */
export interface JobContext {
  /** Aborts when the attempt times out or a shutdown gives up on it. */
  readonly signal: AbortSignal
  /** Its lines name the job, and the request that dispatched it. */
  readonly log: FastifyBaseLogger
  /** 1 for the first attempt. */
  readonly attempt: number
  /** The id that was given to `dispatch`, or else a UUID. It is the same for all attempts. */
  readonly id: string
}

export type JobHandler<Payload = any> = (payload: Payload, context: JobContext) => unknown

/** In process and under the option `worker`, `this` is the scope in which the queue was registered. */
type ScopedHandler<Payload> = (this: FastifyInstance<any, any, any>, payload: Payload, context: JobContext) => unknown

/** A handler with the defaults for its dispatches. */
export interface JobDefinition<Payload = any>
  extends Pick<DispatchOptions, 'attempts' | 'backoff' | 'priority' | 'keepResult' | 'timeout'> {
  handler: ScopedHandler<Payload>
}

export interface Backoff {
  /** With `exponential`, the wait doubles after each failed attempt. */
  type: 'fixed' | 'exponential'
  /** Milliseconds before the first retry. */
  delay: number
}

export interface DispatchOptions {
  /** Runs the job even if the request fails. It overrides the `always` of the route and the scope. */
  always?: boolean
  /**
   * How often the job is tried before it fails for good.
   * @default 3
   */
  attempts?: number
  /**
   * The wait between attempts. A number is a fixed wait in milliseconds.
   * @default { type: 'exponential', delay: 1_000 }
   */
  backoff?: number | Backoff
  /**
   * Milliseconds before the first attempt. With a negative number, the job is due at once.
   * @default 0
   */
  delay?: number
  /** 1 to 256 characters. While a job with this id is kept, finished or not, another is dropped. */
  id?: string
  /**
   * Delays the job by `ms`, and removes the jobs with the same name and `key` that still wait.
   * If an earlier one is running, this job waits for it to end.
   */
  debounce?: Debounce
  /**
   * From 1, the most urgent, to 2_097_151. Jobs without a priority come before all that have one.
   * @default 0
   */
  priority?: number
  /**
   * Keeps what the handler returns, for `getJob`.
   * @default false
   */
  keepResult?: boolean
  /**
   * Milliseconds for one attempt; `0` is no limit.
   * In process the default is the `timeout` of fastify-defer. On a worker there is no limit by default.
   */
  timeout?: number
}

/** Runs one statement in the app's own open transaction. */
export type TransactionQuery = (sql: string, values: Array<string | null>) => PromiseLike<unknown>

export interface AppDispatchOptions extends DispatchOptions {
  /** Writes the job through this, so that it exists only if that transaction commits. It needs PostgreSQL. */
  transaction?: TransactionQuery | { query: TransactionQuery }
}

export interface Debounce {
  /** 1 to 256 characters. Jobs with the same name and key replace each other. */
  key: string
  /** Milliseconds that the job waits, during which a later one can replace it. */
  ms: number
}

export interface JobHandle {
  readonly id: string
  /** Stops the job, unless it has been handed to the queue. */
  cancel (): void
}

export type JobState = 'waiting' | 'running' | 'completed' | 'failed'

export interface JobRecord<Name extends string = string, Result = unknown> {
  id: string
  name: Name
  state: JobState
  /** The number of attempts that have begun. */
  attempts: number
  /** With `keepResult`, what the handler returned, as it comes back from JSON. */
  result: Result | undefined
  /** Why the last failed attempt failed, which is usually its error's message. */
  error: string | undefined
}

/** A job's record, and what only an operator should see. */
export interface InspectedJob<Name extends string = string, Payload = unknown, Result = unknown>
  extends JobRecord<Name, Result> {
  payload: Payload
  /** The stack of the last error, followed by those of its causes. */
  stack: string | undefined
  dispatchedAt: Date
  /** Set while the job is delayed or backs off. */
  dueAt: Date | undefined
  /** Set once the job has completed or failed. */
  finishedAt: Date | undefined
}

export interface DispatchedJob<Name extends string = string, Payload = unknown> {
  id: string
  name: Name
  payload: Payload
  /** As they were given to `dispatch`. */
  options: AppDispatchOptions
}

/**
 * For PostgreSQL: a `postgres://` or `postgresql://` URL, or pg's options. Those are `{ connectionString, ssl }`,
 * or have `user` and `database`.
 *
 * For Redis: a `redis://` or `rediss://` URL, ioredis options, or an ioredis `Redis` or `Cluster`.
 */
export type Connection = string | object

export interface QueueOptions {
  /** For each job name, its handler, or an object with the handler and its default options. */
  jobs: Readonly<Record<string, ScopedHandler<any> | JobDefinition>>
  /** Stores the jobs in Redis or PostgreSQL, for workers. Without it they run in this process. */
  connection?: Connection | undefined
  /**
   * If the server cannot store a job, runs it in this process instead of answering 503. Such a job dies with the
   * process, and runs twice if the server did store it after all. A job with `transaction` never fails over.
   * @default false
   */
  failover?: boolean
  /**
   * An app and its workers have to use the same name.
   * @default 'fastify-defer'
   */
  queueName?: string
  /**
   * Milliseconds that storing a request's jobs may take.
   * @default 2_000
   */
  enqueueTimeout?: number
  /**
   * The size limit of one payload or kept result, as JSON in UTF-8.
   * @default 1_048_576
   */
  maxPayloadBytes?: number
  /**
   * In process, how many jobs may wait for their delay, their backoff or a slot.
   * @default 100_000
   */
  maxWaiting?: number
  /**
   * The most connections that it opens to PostgreSQL.
   * @default 10
   */
  poolSize?: number
  /** BullMQ's `telemetry`, such as a `BullMQOtel`. */
  telemetry?: object
  /**
   * Runs and stores nothing, and lists the jobs in `app.dispatchedJobs()`. For tests.
   * @default false
   */
  fake?: boolean
  /**
   * Runs the stored jobs in this app. Without a `connection` it changes nothing.
   * @default false
   */
  worker?: boolean | Omit<WorkerOptions, 'jobs' | 'connection' | 'queueName'> | undefined
}

export interface WorkerOptions
  extends Pick<QueueOptions, 'jobs' | 'queueName' | 'enqueueTimeout' | 'maxPayloadBytes' | 'poolSize' | 'telemetry'> {
  connection: Connection
  /**
   * How many jobs run at once.
   * @default 1
   */
  concurrency?: number
  /**
   * Milliseconds that `close()` waits for running jobs.
   * @default 30_000
   */
  shutdownTimeout?: number
  /**
   * Passed on to BullMQ's `Worker`. On both stores, `removeOnComplete` and `removeOnFail` take `true` to keep no job,
   * `false` to keep all, the number of jobs to keep, or `{ count, age }`.
   */
  workerOptions?: object
  /** Gets the failures, and is handed to the jobs. Without it they go to standard error. */
  log?: Logger
  /** Told of each job that has failed for good or was abandoned, and of each failed callback of a job. */
  onError? (error: unknown, details: ErrorDetails<undefined>): unknown
}

export interface Worker<Jobs = {}> {
  /**
   * Whether it can wait for jobs, fetch them and record their results, for a liveness probe.
   * It is also false until it has connected, and once it is closing.
   */
  readonly isHealthy: boolean
  /** `app.dispatch` for a worker that has no app. Resolves once the queue, or the given `transaction`, has the job. */
  dispatch: Dispatch<Jobs, Promise<{ id: string }>, AppDispatchOptions>
  /** Takes no more jobs, waits up to `shutdownTimeout` for the running ones, and disconnects. */
  close (): Promise<void>
}

export interface ListOptions {
  /** All states if it is left out. */
  state?: JobState
  /**
   * At most 1_000.
   * @default 100
   */
  limit?: number
  /** @default 0 */
  offset?: number
}

export interface DeferQueue<Jobs = {}> {
  /** The worker of the option `worker`, once the app is ready. It takes jobs after the last `onReady` hook. */
  readonly worker: Worker<Jobs> | undefined
  /** The number of jobs in each state. */
  count (): Promise<Record<JobState, number>>
  /** The newest first: by when they finished, or else by when they were dispatched. */
  list (options?: ListOptions): Promise<Array<RecordOf<Jobs>>>
  /** Like `getJob`, with the payload, the last stack and the times. Do not send it to clients. */
  inspect (id: string): Promise<InspectedOf<Jobs> | undefined>
  /** Gives a failed job its attempts anew. Resolves to whether there was one. */
  retry (id: string): Promise<boolean>
  /** Removes a job that waits, and frees its id. Resolves to whether there was one. */
  cancel (id: string): Promise<boolean>
  /** Removes a completed or failed job, and frees its id. Resolves to whether there was one. */
  remove (id: string): Promise<boolean>
}

// The types below derive names, payloads and results from `Jobs`, which users extend with the type of their `jobs`.

/** While `Jobs` is empty, any name and any payload are allowed. */
type Entries<Jobs> = keyof Jobs extends never ? Record<string, JobHandler<unknown>> : Jobs

type Names<Jobs> = keyof Entries<Jobs> & string

type HandlerOf<Jobs, Name extends Names<Jobs>> =
  Entries<Jobs>[Name] extends { handler: infer Handler } ? Handler : Entries<Jobs>[Name]

/** The arguments of `dispatch` after the name. The payload is optional if the handler can do without it. */
type PayloadArguments<Handler, Options> = Handler extends (this: any, payload: infer Payload, ...rest: any[]) => unknown
  ? undefined extends Payload ? [payload?: Payload, options?: Options] : [payload: Payload, options?: Options]
  : never

export type Dispatch<Jobs, Result, Options = DispatchOptions> = <Name extends Names<Jobs>> (
  name: Name,
  ...rest: PayloadArguments<HandlerOf<Jobs, Name>, Options>
) => Result

type PayloadOf<Jobs, Name extends Names<Jobs>> = PayloadArguments<HandlerOf<Jobs, Name>, never>[0]

type ResultOf<Jobs, Name extends Names<Jobs>> =
  HandlerOf<Jobs, Name> extends (this: any, ...args: any[]) => infer Result ? Awaited<Result> : never

export type RecordOf<Jobs> = {
  [Name in Names<Jobs>]: JobRecord<Name, ResultOf<Jobs, Name>>
}[Names<Jobs>]

export type InspectedOf<Jobs> = {
  [Name in Names<Jobs>]: InspectedJob<Name, PayloadOf<Jobs, Name>, ResultOf<Jobs, Name>>
}[Names<Jobs>]

export type DispatchedOf<Jobs> = {
  [Name in Names<Jobs>]: DispatchedJob<Name, PayloadOf<Jobs, Name>>
}[Names<Jobs>]
