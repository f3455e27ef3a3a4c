import type { FastifyBaseLogger } from 'fastify'
import type { ErrorDetails, Logger } from './core'

export interface JobContext {
  /** Aborts when the attempt times out or a shutdown gives up on it. */
  readonly signal: AbortSignal
  readonly log: FastifyBaseLogger
  /** 1 for the first attempt. */
  readonly attempt: number
  /** Unique to the job and the same for all its attempts. */
  readonly id: string
}

export type JobHandler<Payload = any> = (payload: Payload, context: JobContext) => unknown

export interface Backoff {
  type: 'fixed' | 'exponential'
  /** Milliseconds before the first retry. */
  delay: number
}

export interface DispatchOptions {
  /** Dispatch on failure too. Overrides the route and the scope. */
  always?: boolean
  /** @default 3 */
  attempts?: number
  /**
   * The wait between attempts. A number is a fixed wait in milliseconds.
   * @default { type: 'exponential', delay: 1_000 }
   */
  backoff?: number | Backoff
  /**
   * Milliseconds before the first attempt.
   * @default 0
   */
  delay?: number
}

/** A `redis://` or `rediss://` URL, or ioredis options. */
export type Connection = string | object

export interface QueueOptions {
  jobs: Readonly<Record<string, JobHandler>>
  /** Stores the jobs in Redis for workers. Without it they run in this process. */
  connection?: Connection | undefined
  /** @default 'fastify-defer' */
  queueName?: string
  /**
   * Milliseconds that storing a request's jobs may take.
   * @default 2_000
   */
  enqueueTimeout?: number
  /**
   * The size limit of one payload, as JSON in UTF-8.
   * @default 1_048_576
   */
  maxPayloadBytes?: number
}

export interface WorkerOptions extends Pick<QueueOptions, 'jobs' | 'queueName'> {
  connection: Connection
  /**
   * Jobs that run at once.
   * @default 1
   */
  concurrency?: number
  /**
   * Milliseconds that `close()` waits for running jobs.
   * @default 30_000
   */
  shutdownTimeout?: number
  /** Passed on to BullMQ's `Worker`. */
  workerOptions?: object
  /** Gets the failures, and is handed to the jobs. Without it they go to standard error. */
  log?: Logger
  /** Told of each job that has failed for good or was abandoned, and of each failed callback of a job. */
  onError? (error: unknown, details: ErrorDetails<undefined>): unknown
}

export interface Worker {
  /** Takes no more jobs, waits up to `shutdownTimeout` for the running ones, and disconnects. */
  close (): Promise<void>
}

type Handlers<Jobs> = keyof Jobs extends never ? Record<string, JobHandler<unknown>> : Jobs

type PayloadArguments<Handler> = Handler extends (payload: infer Payload, ...rest: any[]) => unknown
  ? undefined extends Payload ? [payload?: Payload, options?: DispatchOptions] : [payload: Payload, options?: DispatchOptions]
  : never

export type Dispatch<Jobs, Result> = <Name extends keyof Handlers<Jobs> & string> (name: Name, ...rest: PayloadArguments<Handlers<Jobs>[Name]>) => Result
