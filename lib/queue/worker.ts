import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Job as StoredJob, Worker as BullWorker } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import type { JobHandler, Worker, WorkerOptions } from '../../types/queue'
import { Abandoned, InvalidOption } from '../support/errors'
import { stderr } from '../support/logger'
import { defaults as coreDefaults } from '../support/options'
import { report } from '../add-on'
import { checkOptions } from '../support/validate'
import { RETRY_MESSAGE, runAttempt } from './attempt'
import { decode } from './format'
import { handlerOf } from './job'
import { checkJobs, defaults, requireConnection, workerRules } from './options'
import { loadBullMq, RedisLink } from './redis'

const DAY = 24 * 60 * 60

const retention = {
  removeOnComplete: { age: DAY, count: 1_000 },
  removeOnFail: { age: 30 * DAY, count: 10_000 }
}

/** How long `close()` gives Redis to record the last results. */
const FLUSH_TIMEOUT = 500

/** Resolves when `promise` settles or the time is up. */
function atMost (ms: number, promise: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms)
    const settle = (): void => resolve(clearTimeout(timer))
    promise.then(settle, settle)
  })
}

class QueueWorker implements Worker {
  readonly #bullMq = loadBullMq()
  readonly #options: WorkerOptions
  readonly #handlers: Map<string, JobHandler>
  readonly #log: FastifyBaseLogger
  readonly #link: RedisLink
  readonly #worker: BullWorker
  readonly #running = new Map<Promise<void>, AbortController>()
  #closed: Promise<void> | undefined

  constructor (options: WorkerOptions, handlers: Map<string, JobHandler>) {
    const { connection, queueName = defaults.queueName, concurrency, workerOptions, log = stderr } = options
    this.#options = options
    this.#handlers = handlers
    this.#log = log as FastifyBaseLogger
    this.#link = new RedisLink(connection, { maxRetriesPerRequest: null, disconnectTimeout: 0 }, log)
    try {
      this.#worker = new this.#bullMq.Worker(queueName, (job, token) => this.#process(job, token), {
        ...retention, ...workerOptions, ...(concurrency !== undefined && { concurrency }), connection: this.#link.client
      })
    } catch (error) {
      this.#link.disconnect()
      throw new InvalidOption(`createWorker(): BullMQ refused option 'workerOptions': ${(error as Error).message}.`)
    }
    this.#worker.on('error', (error) => this.#link.logProblem(error))
    this.#worker.on('failed', (job, error) => this.#onFailed(job!, error))
  }

  close (): Promise<void> {
    return (this.#closed ??= this.#shutDown())
  }

  async #process (job: StoredJob, token: string | undefined): Promise<void> {
    // BullMQ completes a fetch that was under way when it was paused.
    if (this.#closed !== undefined) return this.#handBack(job, token)

    const shutdown = new AbortController()
    const attempt = runAttempt({
      ...this.#open(job),
      id: job.id!,
      attempt: job.attemptsMade + 1,
      log: this.#log.child?.({ job: job.name, jobId: job.id }) ?? this.#log, // `console` has no children
      shutdown: shutdown.signal,
      timeout: 0,
      settings: { onError: this.#options.onError }
    })
    this.#running.set(attempt, shutdown)
    try {
      await attempt
    } catch (error) {
      if (!shutdown.signal.aborted) throw error instanceof Error ? error : new Error(String(error)) // BullMQ needs an Error
      this.#report(job, error, 'job was abandoned and goes back to the queue')
      return this.#handBack(job, token)
    } finally {
      this.#running.delete(attempt)
    }
  }

  #open (job: StoredJob): { handler: JobHandler, payload: unknown } {
    try {
      return { payload: decode(job.data), handler: handlerOf(this.#handlers, job.name) }
    } catch (error) {
      // By this name, BullMQ fails the job without further attempts.
      throw Object.assign(error as Error, { name: 'UnrecoverableError' })
    }
  }

  /** Returns a job to the queue without using up an attempt. If Redis is gone, BullMQ recovers it as stalled. */
  async #handBack (job: StoredJob, token: string | undefined): Promise<never> {
    await atMost(FLUSH_TIMEOUT, job.moveToWait(token))
    throw new this.#bullMq.WaitingError()
  }

  #onFailed (job: StoredJob, error: Error): void {
    if (job.finishedOn === undefined) this.#log.warn({ err: error, job: job.name, jobId: job.id, attempt: job.attemptsMade }, RETRY_MESSAGE)
    else this.#report(job, error, 'job failed')
  }

  #report ({ name, id }: StoredJob, err: unknown, message: string): void {
    report({ log: this.#log }, this.#options.onError, err, { job: name, jobId: id }, message)
  }

  /** BullMQ's graceful close has no timeout and cannot be cut short, so wait here and then force it. */
  async #shutDown (): Promise<void> {
    await this.#worker.pause(true)
    await atMost(this.#options.shutdownTimeout ?? coreDefaults.shutdownTimeout, Promise.allSettled(this.#running.keys()))
    for (const shutdown of this.#running.values()) shutdown.abort(new Abandoned())
    await this.#flush()
    await this.#worker.close(true)
    await this.#flush()
    this.#link.disconnect()
  }

  /** Redis answers in order, so a ping shows that the commands before it are through. A second covers what their answers set off. */
  #flush (): Promise<void> {
    const ping = (): Promise<unknown> => nextTurn().then(() => this.#link.client.ping())
    return atMost(FLUSH_TIMEOUT, ping().then(ping))
  }
}

/** Starts running the jobs that apps have stored. It does not wait for Redis, and connects whenever that is up. */
export async function createWorker (given: WorkerOptions): Promise<Worker> {
  const options = checkOptions('createWorker()', given, workerRules)
  requireConnection('createWorker()', options.connection)
  return new QueueWorker(options, checkJobs('createWorker()', options.jobs))
}
