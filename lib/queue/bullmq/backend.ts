import type { Queue, Telemetry, WorkerOptions } from 'bullmq'
import type { Logger } from '../../../types/core'
import type { JobRecord } from '../../../types/queue'
import { logProblem, type ReportSource } from '../../add-on'
import type { TimeLeft } from './deadline'
import type { StoredJob } from './format'
import type { Page } from '../jobs/store'
import { loadBullMq, type BullMq, type Driver } from './peers'
import type { AppTransaction } from '../jobs/transaction-option'
import { ProblemLog } from './problem-log'

export interface NewJob extends StoredJob {
  /** With telemetry, this runs a function in the async context of the job's `dispatch`. */
  inContext<Result> (fn: () => Result): Result
}

export function addOne (queue: Queue, { name, data, opts, inContext }: NewJob): Promise<unknown> {
  return inContext(() => queue.add(name, data, opts))
}

/** BullMQ gives a negative code to its refusals: the job is gone, in another state, or no longer this worker's. */
export function isRefusal (error: unknown): boolean {
  const { code } = error as { code?: unknown }
  return typeof code === 'number' && code < 0
}

/** A connection for storing jobs. It fails at once while the server is down, and comes back by itself. */
export interface Producer {
  /** How many calls of `add` are worth having under way at once. */
  readonly width: number
  /** Waits for at most one attempt to connect. A server that can be told to give up gets `timeLeft` for the work. */
  use<Result> (fn: (queue: Queue) => Promise<Result>, timeLeft: TimeLeft): Promise<Result>
  /** Keeps the jobs in order. None of them is debounced. */
  add (queue: Queue, jobs: NewJob[]): Promise<unknown>
  list (queue: Queue, page: Page): Promise<JobRecord[]>
  /** Removes a job only if it waits. */
  cancel (queue: Queue, storedId: string): Promise<boolean>
  /** Removes a job only if it has completed or failed. */
  remove (queue: Queue, storedId: string): Promise<boolean>
  /** When a job that is delayed or backs off comes due, as `Date.now()` counts. BullMQ's `Job` does not say. */
  dueTimeOf (queue: Queue, storedId: string): Promise<number | undefined>
  /** Only on PostgreSQL. It rejects with an error that is fit to be shown. */
  addThrough? (job: NewJob, transaction: AppTransaction): Promise<unknown>
  /** The id of the job that has this key for BullMQ's deduplication, which is the one dispatched last. */
  readLatestDebounced (queue: Queue, key: string): Promise<string | undefined>
  /** A mark is a short text that workers share, beside the jobs. */
  readMark (queue: Queue, key: string): Promise<string | undefined>
  /** Sets it for `ms`, if it is still `from`. */
  swapMark (queue: Queue, key: string, from: string | undefined, to: string, ms: number): Promise<boolean>
  /** Called when the server has not answered in time, so that the connection can be replaced. */
  reset (): void
  close (): Promise<void>
}

export type FinishedState = 'completed' | 'failed'

/** What BullMQ's `Worker` needs to reach the server. Its connections can be replaced while jobs are running. */
export interface WorkerLink {
  readonly options: WorkerOptions
  /** Only on PostgreSQL. It makes the object through which BullMQ talks to the server. */
  readonly factory?: any
  /** False while it is known to have no connection. */
  readonly isUp: boolean
  /** Words for the log if `check` hangs although the server answers, such as "delivered no notification". */
  readonly hangSymptom?: string | undefined
  /** Resolves if a new job would reach the worker and its result could be written. */
  check (): Promise<unknown>
  /** Replaces the connections. */
  reconnect (): void
  /** A job has completed, or failed for good. */
  onFinished? (state: FinishedState): void
  disconnect (): void
}

/** The server in which BullMQ keeps a queue. Its errors are logged without a password or a payload. */
export abstract class Backend {
  readonly bullMq: BullMq
  abstract readonly name: string
  abstract readonly queueName: string
  abstract readonly keepsJsonAsText: boolean
  protected abstract readonly password: string | null | undefined
  /** Errors that are not worth a log line. */
  protected abstract readonly noise: RegExp | undefined
  readonly #log: Logger
  readonly #problemLog: ProblemLog
  #problem: Error | undefined
  #isClosed = false
  #hasRecovered = (): boolean => true

  constructor (driver: Driver, log: Logger) {
    this.bullMq = loadBullMq(driver)
    this.#log = log
    this.#problemLog = new ProblemLog(log)
  }

  abstract openProducer (telemetry: Telemetry | undefined, timeout: number): Producer

  /**
   * The link calls `onTrouble` when it finds that its connections are of no use.
   * `lastFailure` is why the previous worker could not start.
   */
  abstract openWorkerLink (
    options: Partial<WorkerOptions>,
    onTrouble: (error: Error) => void,
    lastFailure: Error | undefined
  ): WorkerLink

  /** Sets up what the server needs, if anything. */
  async migrate (): Promise<void> {}

  /** Errors are no longer logged, because closing causes them. */
  close (): void {
    this.#isClosed = true
  }

  warn (message: string): void {
    logProblem({ log: this.#log } as ReportSource, 'warn', {}, `fastify-defer: ${message}`)
  }

  /** Logs an error that concerns one job, and so says nothing about the server. */
  logRefusal (error: Error): void {
    const fields = { err: this.redact(error) }
    logProblem({ log: this.#log } as ReportSource, 'error', fields, `fastify-defer: ${this.name} refused a job's result`)
  }

  /** What is wrong with the server at present. */
  get problem (): Error | undefined {
    return this.#problem
  }

  /** A driver's error carries the arguments of its command, which may be the password or a payload. */
  redact (error: Error & { code?: string }): Error {
    // A name with several addresses that all refuse gives one error with no message.
    let message = error.message || String(error.code)
    message = message.replace(/, with args beginning with:.*/s, '')
    if (this.password) message = message.replaceAll(this.password, '***')
    return Object.assign(new Error(message), { code: error.code })
  }

  /** Takes every error of the server or of a connection to it. */
  readonly onProblem = (error: Error): void => {
    if (this.#isClosed || this.noise?.test(error.message) === true) return
    this.#problem = this.redact(error)
    this.#problemLog.report(this.name, this.#problem)
  }

  /** Takes every sign that the server works. */
  onConnected (): void {
    if (this.#problem === undefined || !this.#hasRecovered()) return
    this.#problem = undefined
    this.#problemLog.reportRecovery(this.name)
  }

  /** For a worker, a connection is not enough: the server is back only when `hasRecovered` agrees. */
  judgeRecoveryBy (hasRecovered: () => boolean): void {
    this.#hasRecovered = hasRecovered
  }
}
