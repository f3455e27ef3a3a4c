import { types } from 'node:util'
import type { Job as StoredJob, Telemetry } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import type { AppDispatchOptions, Worker, WorkerOptions } from '../../../types/queue'
import { logProblem, report, type Label } from '../../add-on'
import { atMost } from '../../support/async'
import { Abandoned } from '../../support/errors'
import { List } from '../../support/list'
import { stderr } from '../../support/logger'
import { defaults as coreDefaults } from '../../support/options'
import { checkOption, checkOptions, quote } from '../../support/validate'
import { Attempt, logRetry, type AttemptOptions, type Kept } from '../attempt'
import { Consumer, FLUSH_TIMEOUT } from './consumer'
import { claimTurn, passTurn, wakeHeldJob, type Turn } from './debounce'
import { FailedAttempt } from './failed-attempt'
import { Dispatcher, dispatchers } from '../dispatch'
import { Crashed } from '../errors'
import { isUnrecoverable } from '../failure'
import { crashesOf, debounceStampOf, decode, fromStoredId, payloadOf, recordOf, reqIdOf } from '../format'
import { definitionOf } from '../job'
import { labelOf } from '../label'
import type { Backend } from '../backends/backend'
import { connectionRule } from '../backends/connection'
import { openBackend } from '../backends/open'
import { checkJobs, defaults, retention, workerRules, type Definitions } from '../options'
import { BullMqStore } from '../stores/bullmq'
import type { Origin } from '../stores/store'

function labelOfStored (job: StoredJob, attempt: number): Label {
  const reqId = reqIdOf(job.data)
  return labelOf(job.name, fromStoredId(job.id!), payloadOf(job.data), attempt, reqId === undefined ? undefined : { reqId })
}

/** A job without a `timeout` that has run for this long gets a warning. */
const LONG_RUN = 600_000

/** Runs stored jobs, and accounts for each. */
export class QueueWorker implements Worker {
  readonly #options: WorkerOptions
  readonly #definitions: Definitions
  readonly #settings: Origin['settings']
  readonly #log: FastifyBaseLogger
  readonly #backend: Backend
  /** For the jobs that the worker and its jobs dispatch. */
  readonly #store: BullMqStore
  readonly #dispatcher: Dispatcher
  /** The calls of `dispatch` that a close has to wait for. */
  readonly #dispatching = new Set<Promise<unknown>>()
  readonly #consumer: Consumer
  readonly #running = new List<{ attempt: Attempt, job: StoredJob, warnAt: number }>()
  #closed: Promise<void> | undefined

  constructor (options: WorkerOptions, definitions: Definitions, callbackLimits?: Origin['settings']) {
    const settings = { ...defaults, ...options }
    const { enqueueTimeout, maxPayloadBytes, telemetry, concurrency, workerOptions, log = stderr } = settings
    this.#options = options
    this.#definitions = definitions
    this.#settings = { ...callbackLimits, onError: options.onError }
    this.#log = log as FastifyBaseLogger
    this.#backend = openBackend(settings, log)
    this.#store = new BullMqStore(this.#backend, enqueueTimeout, telemetry)
    this.#dispatcher = new Dispatcher(definitions, maxPayloadBytes, this.#store)
    dispatchers.own(this).dispatcher = this.#dispatcher
    this.#consumer = new Consumer(this.#backend, {
      removeOnComplete: retention.completed,
      removeOnFail: retention.failed,
      // A crash counts against the job's own attempts instead.
      maxStalledCount: 2 ** 31 - 1,
      ...workerOptions,
      ...(concurrency !== undefined && { concurrency }),
      ...(telemetry !== undefined && { telemetry: telemetry as Telemetry })
    }, {
      process: (job, token) => this.#process(job, token),
      onCompleted: (job) => wakeHeldJob(this.#store, job),
      onFailed: (job, error) => this.#onFailed(job, error),
      onChecked: () => this.#warnOfLongRuns()
    })
  }

  get isHealthy (): boolean {
    return this.#consumer.isHealthy
  }

  /** Begins to take jobs, unless it has been closed already. */
  start (): void {
    if (this.#closed !== undefined) return
    const { name, queueName } = this.#backend
    this.#log.info(`fastify-defer: a worker has started on the queue ${quote(queueName)} in ${name}`)
    this.#consumer.start()
  }

  async dispatch (name: string, payload?: unknown, options?: AppDispatchOptions): Promise<{ id: string }> {
    const job = this.#dispatcher.createJob(name, payload, options)
    const added = this.#dispatcher.add(job, { log: this.#log, scope: this, reqId: undefined, settings: this.#settings })
    this.#dispatching.add(added)
    await added.finally(() => this.#dispatching.delete(added))
    return { id: job.id }
  }

  close (): Promise<void> {
    return (this.#closed ??= this.#shutDown())
  }

  async #process (job: StoredJob, token: string | undefined): Promise<Kept | undefined> {
    const opened = this.#open(job)
    const stamp = debounceStampOf(job)
    if (stamp !== undefined) {
      const turn = await claimTurn(this.#store, job, stamp).catch((error) => this.#onUndecided(error))
      if (turn !== 'run') return this.#handBack(job, passTurn(this.#store, job, stamp, turn))
    }
    // BullMQ completes a fetch that was under way when it was paused.
    if (this.#closed !== undefined) return this.#handBack(job, job.moveToWait(token))

    const attempt = new Attempt(opened)
    const link = this.#running.push({ attempt, job, warnAt: opened.timeout === 0 ? job.processedOn! + LONG_RUN : Infinity })
    try {
      return await attempt.result.finally(() => this.#running.remove(link))
    } catch (error) {
      if (attempt.isAbandoned) {
        this.#report(job, opened.attempt, error, 'job was abandoned and goes back to the queue')
        return this.#handBack(job, job.moveToWait(token))
      }
      // BullMQ's own count of the attempts leaves out the crashes.
      const isLast = opened.attempt >= job.opts.attempts! || this.#forbidsRetry(error)
      throw new FailedAttempt(error, opened.attempt, isLast)
    }
  }

  /** The server did not say whether a debounced job may begin, so it does not. */
  #onUndecided (unavailable: Error): Turn {
    this.#backend.onProblem(unavailable.cause as Error)
    return 'wait'
  }

  /** A subclass of BullMQ's error has a name of its own. */
  #forbidsRetry (thrown: unknown): boolean {
    if (isUnrecoverable(thrown)) return true
    return types.isNativeError(thrown) && thrown instanceof this.#backend.bullMq.UnrecoverableError
  }

  /** Throws if the job is never to run. */
  #open (job: StoredJob): AttemptOptions {
    try {
      const { payload, maxResultBytes, timeout } = decode(job.data)
      const definition = definitionOf(this.#definitions, job.name)
      const crashes = crashesOf(job, true)
      if (crashes > 1 && job.attemptsMade + crashes >= job.opts.attempts!) throw new Crashed(crashes)
      const origin = { log: this.#log, scope: this, reqId: reqIdOf(job.data), settings: this.#settings }
      return { handler: definition.handler, name: job.name, id: fromStoredId(job.id!), payload, attempt: job.attemptsMade + crashes + 1, maxResultBytes, origin, timeout: timeout ?? definition.timeout ?? 0 }
    } catch (error) {
      throw new FailedAttempt(error, undefined, true)
    }
  }

  /** Returns a job to the queue without using up an attempt. If the server is gone, BullMQ recovers it as stalled. */
  async #handBack (job: StoredJob, moving: Promise<unknown>): Promise<never> {
    await atMost(FLUSH_TIMEOUT, moving.then(() => wakeHeldJob(this.#store, job)))
    throw new this.#backend.bullMq.WaitingError()
  }

  #onFailed (job: StoredJob, error: Error): void {
    wakeHeldJob(this.#store, job)
    // BullMQ fails a job by itself, and for good, at a limit in `workerOptions` such as `maxStalledCount`.
    const failed = error instanceof FailedAttempt ? error : new FailedAttempt(error, undefined, true)
    const attempt = failed.attempt ?? recordOf(job, 'failed').attempts
    if (failed.isLast || job.finishedOn !== undefined) this.#report(job, attempt, failed.reported, 'job failed')
    else logRetry({ log: this.#log }, failed.reported, labelOfStored(job, attempt), attempt)
  }

  #warnOfLongRuns (): void {
    for (const running of this.#running.toArray()) {
      if (Date.now() < running.warnAt) continue
      running.warnAt = Infinity
      logProblem({ log: this.#log }, 'warn', labelOfStored(running.job, 0), `job has run for ${LONG_RUN / 60_000} minutes. If it is stuck, give it a timeout`)
    }
  }

  #report (job: StoredJob, attempt: number, error: unknown, message: string): void {
    report({ log: this.#log }, this.#options.onError, error, labelOfStored(job, attempt), message)
  }

  async #shutDown (): Promise<void> {
    await this.#consumer.stop()
    const { shutdownTimeout = coreDefaults.shutdownTimeout } = this.#options
    const results = this.#running.toArray().map(({ attempt }) => attempt.result)
    await atMost(shutdownTimeout, Promise.allSettled([...results, ...this.#dispatching]))
    for (const { attempt } of this.#running.toArray()) attempt.abandon(new Abandoned())
    await this.#consumer.close()
    await this.#store.close()
  }
}

/** The type admits `undefined`, so that a variable of `process.env` can be passed as it is. The call refuses it. */
type GivenOptions = Omit<WorkerOptions, 'connection'> & { connection: WorkerOptions['connection'] | undefined }

/** Starts running the jobs that apps have stored. It does not wait for the server, and connects whenever that is up. */
export async function createWorker (given: GivenOptions): Promise<Worker> {
  const options = checkOptions('createWorker()', given as WorkerOptions, workerRules)
  checkOption("createWorker(): option 'connection'", options.connection, connectionRule)
  const worker = new QueueWorker(options, checkJobs('createWorker()', options.jobs))
  worker.start()
  return worker
}
