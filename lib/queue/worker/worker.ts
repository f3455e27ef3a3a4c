import type { Job as StoredJob, Telemetry } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import type { JobHandler, Worker, WorkerOptions } from '../../../types/queue'
import { report, type Label } from '../../add-on'
import { atMost } from '../../support/async'
import { Abandoned } from '../../support/errors'
import { stderr } from '../../support/logger'
import { defaults as coreDefaults } from '../../support/options'
import { checkOption, checkOptions } from '../../support/validate'
import { logRetry, messageOf, runAttempt, UNREADABLE, type Attempt, type Kept } from '../attempt'
import { Consumer, FLUSH_TIMEOUT } from './consumer'
import { Dispatcher, dispatchers } from '../dispatch'
import { decode, fromStoredId, reqIdOf } from '../format'
import { handlerOf } from '../job'
import type { Backend } from '../backends/backend'
import { connectionRule } from '../backends/connection'
import { openBackend } from '../backends/open'
import { checkJobs, defaults, retention, workerRules } from '../options'
import { BullMqStore } from '../stores/bullmq'

function labelOf ({ name, id, data }: StoredJob): Label & { reqId?: string } {
  const reqId = reqIdOf(data)
  return { job: name, jobId: fromStoredId(id!), ...(reqId !== undefined && { reqId }) }
}

/** BullMQ needs an Error. It stores the message and the stack, and PostgreSQL refuses some characters in them. */
function toStorableError (error: unknown): Error {
  const refused = /[\0\p{Surrogate}]/gu
  const message = messageOf(error)
  if (error instanceof Error && message !== UNREADABLE && !refused.test(`${message}${error.stack}`)) return error
  return Object.assign(new Error(message.replace(refused, '\ufffd'), { cause: error }), { name: Object(error).name ?? 'Error' })
}

/** Runs stored jobs, and accounts for each. */
class QueueWorker implements Worker {
  readonly #options: WorkerOptions
  readonly #handlers: Map<string, JobHandler>
  readonly #log: FastifyBaseLogger
  readonly #backend: Backend
  /** For the jobs that jobs dispatch. */
  readonly #store: BullMqStore
  readonly #consumer: Consumer
  readonly #running = new Map<Promise<unknown>, AbortController>()
  #closed: Promise<void> | undefined

  constructor (options: WorkerOptions, handlers: Map<string, JobHandler>) {
    const { connection, queueName, enqueueTimeout, maxPayloadBytes, telemetry, concurrency, workerOptions, log = stderr } = { ...defaults, ...options }
    this.#options = options
    this.#handlers = handlers
    this.#log = log as FastifyBaseLogger
    this.#backend = openBackend(connection, queueName, log)
    this.#store = new BullMqStore(this.#backend, enqueueTimeout, telemetry)
    dispatchers.own(this).dispatcher = new Dispatcher(handlers, maxPayloadBytes, this.#store)
    this.#consumer = new Consumer(this.#backend, {
      removeOnComplete: retention.completed,
      removeOnFail: retention.failed,
      ...workerOptions,
      ...(concurrency !== undefined && { concurrency }),
      ...(telemetry !== undefined && { telemetry: telemetry as Telemetry })
    }, (job, token) => this.#process(job, token), (job, error) => this.#onFailed(job, error))
  }

  close (): Promise<void> {
    return (this.#closed ??= this.#shutDown())
  }

  async #process (job: StoredJob, token: string | undefined): Promise<Kept | undefined> {
    // BullMQ completes a fetch that was under way when it was paused.
    if (this.#closed !== undefined) return this.#handBack(job, token)

    const shutdown = new AbortController()
    const attempt: Promise<Kept | undefined> = runAttempt({
      ...this.#open(job),
      name: job.name,
      id: fromStoredId(job.id!),
      attempt: job.attemptsMade + 1,
      origin: { log: this.#log, scope: this, reqId: reqIdOf(job.data), settings: { onError: this.#options.onError } },
      shutdown: shutdown.signal,
      timeout: 0
    }).finally(() => this.#running.delete(attempt))
    this.#running.set(attempt, shutdown)
    try {
      return await attempt
    } catch (error) {
      if (!shutdown.signal.aborted) throw toStorableError(error)
      this.#report(job, error, 'job was abandoned and goes back to the queue')
      return this.#handBack(job, token)
    }
  }

  #open (job: StoredJob): Pick<Attempt, 'handler' | 'payload' | 'maxResultBytes'> {
    try {
      return { ...decode(job.data), handler: handlerOf(this.#handlers, job.name) }
    } catch (error) {
      // By this name, BullMQ fails the job without further attempts.
      throw Object.assign(error as Error, { name: 'UnrecoverableError' })
    }
  }

  /** Returns a job to the queue without using up an attempt. If the server is gone, BullMQ recovers it as stalled. */
  async #handBack (job: StoredJob, token: string | undefined): Promise<never> {
    await atMost(FLUSH_TIMEOUT, job.moveToWait(token))
    throw new this.#backend.bullMq.WaitingError()
  }

  #onFailed (job: StoredJob, error: Error): void {
    if (job.finishedOn === undefined) logRetry({ log: this.#log }, error, labelOf(job), job.attemptsMade)
    else this.#report(job, error, 'job failed')
  }

  #report (job: StoredJob, error: unknown, message: string): void {
    report({ log: this.#log }, this.#options.onError, error, labelOf(job), message)
  }

  async #shutDown (): Promise<void> {
    await this.#consumer.stop()
    await atMost(this.#options.shutdownTimeout ?? coreDefaults.shutdownTimeout, Promise.allSettled(this.#running.keys()))
    for (const shutdown of this.#running.values()) shutdown.abort(new Abandoned())
    await this.#consumer.close()
    await this.#store.close()
  }
}

/** Starts running the jobs that apps have stored. It does not wait for the server, and connects whenever that is up. */
export async function createWorker (given: WorkerOptions): Promise<Worker> {
  const options = checkOptions('createWorker()', given, workerRules)
  checkOption("createWorker(): option 'connection'", options.connection, connectionRule)
  return new QueueWorker(options, checkJobs('createWorker()', options.jobs))
}
