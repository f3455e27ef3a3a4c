import type { JobsOptions, Queue, Telemetry, WorkerOptions } from 'bullmq'
import type { Logger } from '../../../types/core'
import { logProblem, type Source } from '../../add-on'
import type { StoredJob } from '../format'
import { loadBullMq } from './peers'

export interface NewJob extends StoredJob {
  /** The same object for all the jobs of one request, command or attempt. */
  readonly origin: object
  /** With telemetry, this runs a function in the async context of the job's `dispatch`. */
  inContext<Result> (fn: () => Result): Result
}

export function addOne (queue: Queue, { name, data, opts, inContext }: NewJob): Promise<unknown> {
  const add = (options: JobsOptions): Promise<{ id?: string }> => inContext(() => queue.add(name, data, options))
  if (opts.deduplication === undefined) return add(opts)
  // BullMQ drops a debounced job whose predecessor has come due within the window, and answers with that one's id.
  return add(opts).then((added) => added.id === opts.jobId ? added : add({ ...opts, deduplication: undefined }))
}

/** A connection for storing jobs. It fails at once while the server is down, and comes back by itself. */
export interface Producer {
  /** Waits for at most one attempt to connect. */
  use<Result> (fn: (queue: Queue) => Promise<Result>): Promise<Result>
  /** Keeps the jobs of each origin in order. */
  add (queue: Queue, jobs: NewJob[]): Promise<unknown>
  /** Drops the connection, and makes another. */
  reset (): void
  close (): Promise<void>
}

/** What BullMQ's `Worker` needs to reach the server. */
export interface WorkerLink {
  readonly options: Pick<WorkerOptions, 'connection' | 'skipVersionCheck'>
  readonly factory?: any
  disconnect (): void
}

/** The server in which BullMQ keeps a queue. It reports on it without giving away a password or a payload. */
export abstract class Backend {
  readonly bullMq: typeof import('bullmq')
  abstract readonly name: string
  abstract readonly queueName: string
  abstract readonly keepsJsonAsText: boolean
  protected abstract readonly password: string | null | undefined
  /** Errors that are not worth a log line. */
  protected abstract readonly noise: RegExp | undefined
  readonly #log: Logger
  #problem: Error | undefined

  constructor (driver: string, log: Logger) {
    this.bullMq = loadBullMq(driver)
    this.#log = log
  }

  abstract openProducer (telemetry: Telemetry | undefined): Producer

  /** `lastFailure` is why the previous worker could not start. */
  abstract openWorkerLink (lastFailure: Error | undefined): WorkerLink

  /** Why the server cannot be reached at present. */
  get problem (): Error | undefined {
    return this.#problem
  }

  /** A driver's error carries the arguments of its command, which may be the password or a payload. */
  redact (error: Error & { code?: string }): Error {
    // A name with several addresses that all refuse gives one error with no message.
    const message = (error.message || String(error.code)).replace(/, with args beginning with:.*/s, '')
    return Object.assign(new Error(this.password ? message.replaceAll(this.password, '***') : message), { code: error.code })
  }

  /** An outage repeats its error with every reconnection, so only a change is logged. */
  readonly onProblem = (error: Error): void => {
    if (this.noise?.test(error.message) === true) return
    const err = this.redact(error)
    if (err.message !== this.#problem?.message) logProblem({ log: this.#log } as Source, 'error', { err }, `fastify-defer: ${this.name} error`)
    this.#problem = err
  }

  onConnected (): void {
    if (this.#problem !== undefined) this.#log.info(`fastify-defer: ${this.name} is back`)
    this.#problem = undefined
  }
}
