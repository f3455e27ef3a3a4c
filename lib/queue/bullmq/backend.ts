import type { Telemetry, WorkerOptions } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import type { Logger } from '../../../types/core'
import { logProblem, type ReportSource } from '../../add-on'
import type { PayloadForm } from './format'
import { loadBullMq, type BullMq, type Driver } from './peers'
import { ProblemLog } from './problem-log'
import type { Producer } from './producer'

/** BullMQ gives a negative code to its refusals: the job is gone, in another state, or no longer this worker's. */
export function isJobStateError (error: unknown): boolean {
  const { code } = error as { code?: unknown }
  return typeof code === 'number' && code < 0
}

export type FinishedState = 'completed' | 'failed'

/** The connections through which BullMQ's `Worker` reaches the server. They can be replaced while jobs are running. */
export interface WorkerConnections {
  /** For the constructor of BullMQ's `Worker`. */
  readonly options: WorkerOptions
  /** The last argument of that constructor. It is missing on Redis, which is BullMQ's default. */
  readonly factory?: any
  /** False while a connection is known to be down. */
  readonly isUp: boolean
  /** Words for the log if `check` hangs although the server answers, such as "delivered no notification". */
  readonly hangSymptom?: string | undefined
  /** Resolves if a new job would reach the worker and its result could be written. */
  check (): Promise<unknown>
  reconnect (): void
  /** A job has completed, or failed for good. */
  onFinished? (state: FinishedState): void
  disconnect (): void
}

/**
 * The server in which BullMQ keeps a queue: Redis or PostgreSQL.
 * It opens the connections for a store and for a worker, and logs their errors without a password or a payload.
 */
export abstract class Backend {
  readonly bullMq: BullMq
  /** The server's name, for the log. */
  abstract readonly name: string
  abstract readonly queueName: string
  abstract readonly payloadForm: PayloadForm
  protected abstract readonly password: string | null | undefined
  /** Errors that are not worth a log line. */
  protected abstract readonly noise: RegExp | undefined
  readonly #logSource: ReportSource
  readonly #problemLog: ProblemLog
  #problem: Error | undefined
  #isClosed = false
  #hasRecovered = (): boolean => true

  constructor (driver: Driver, log: Logger) {
    this.bullMq = loadBullMq(driver)
    this.#logSource = { log: log as FastifyBaseLogger }
    this.#problemLog = new ProblemLog(log)
  }

  abstract openProducer (telemetry: Telemetry | undefined, enqueueTimeout: number): Producer

  /**
   * `onTrouble` is called when the connections turn out to be of no use.
   * `lastFailure` is why the previous worker could not start.
   */
  abstract openWorkerConnections (
    options: Partial<WorkerOptions>,
    onTrouble: (error: Error) => void,
    lastFailure: Error | undefined
  ): WorkerConnections

  /** Sets up what the server needs, if anything. */
  async migrate (): Promise<void> {}

  /** From now on errors are not logged, because closing causes them. */
  close (): void {
    this.#isClosed = true
  }

  warn (message: string): void {
    logProblem(this.#logSource, 'warn', {}, `fastify-defer: ${message}`)
  }

  /** Logs an error that concerns one job, and so says nothing about the server. */
  logRefusal (error: Error): void {
    const fields = { err: this.redact(error) }
    logProblem(this.#logSource, 'error', fields, `fastify-defer: ${this.name} refused a job's result`)
  }

  /** What is wrong with the server at present. */
  get problem (): Error | undefined {
    return this.#problem
  }

  /** Copies only an error's message and code, because its other members may contain the password or a payload. */
  redact (error: Error & { code?: string }): Error {
    // A name with several addresses that all refuse gives one error with no message.
    let message = error.message || String(error.code)
    // Redis repeats the arguments of a command that it does not know.
    message = message.replace(/, with args beginning with:.*/s, '')
    if (this.password) message = message.replaceAll(this.password, '***')
    return Object.assign(new Error(message), { code: error.code })
  }

  /** Takes every error of the server or of a connection to it. */
  readonly onProblem = (error: Error): void => {
    const isNoise = this.noise?.test(error.message) === true
    if (this.#isClosed || isNoise) return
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
