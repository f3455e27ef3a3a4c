import type { Telemetry, WorkerOptions as BullWorkerOptions } from 'bullmq'
import type { FastifyBaseLogger } from 'fastify'
import type { AppDispatchOptions, Worker, WorkerOptions } from '../../types/queue'
import { atMost } from '../support/async'
import { stderr } from '../support/logger'
import { defaults as coreDefaults } from '../support/options'
import { checkOption, checkOptions, quote } from '../support/validate'
import type { Backend } from './bullmq/backend'
import { connectionRule } from './bullmq/connection'
import { BullMqStore } from './bullmq/store'
import { Dispatcher, setDispatcher } from './dispatch'
import { checkJobs, type Definitions } from './jobs/definitions'
import { retention, type Origin, type Store } from './jobs/store'
import { openBackend } from './open-backend'
import { defaults, workerRules } from './options'
import { Consumer } from './worker/consumer'
import { Processor } from './worker/processor'

function toBullOptions ({ workerOptions, concurrency, telemetry }: WorkerOptions): Partial<BullWorkerOptions> {
  const options: Partial<BullWorkerOptions> = {
    removeOnComplete: retention.completed,
    removeOnFail: retention.failed,
    // BullMQ is to set no limit on crashes, because each one uses up an attempt of the job.
    maxStalledCount: 2 ** 31 - 1,
    ...workerOptions
  }
  if (concurrency !== undefined) options.concurrency = concurrency
  if (telemetry !== undefined) options.telemetry = telemetry as Telemetry
  return options
}

/** What a worker inside an app takes from that app. */
export interface FromApp {
  /** For the callbacks that its jobs defer. */
  readonly callbackLimits?: Origin['settings']
  /** With `failover`, it dispatches through the app's store, which can run a job in this process. */
  readonly failover?: Store | undefined
}

/** The worker that `createWorker` returns. Its consumer fetches the stored jobs, and its processor runs them. */
export class QueueWorker implements Worker {
  readonly #shutdownTimeout: number
  /** The worker's logger and settings, for all the jobs that it runs or dispatches. */
  readonly #origin: Origin
  readonly #backend: Backend
  readonly #store: BullMqStore
  readonly #dispatcher: Dispatcher
  /** The calls of `dispatch` that a close has to wait for. */
  readonly #dispatching = new Set<Promise<unknown>>()
  readonly #processor: Processor
  readonly #consumer: Consumer
  #closed: Promise<void> | undefined

  constructor (options: WorkerOptions, definitions: Definitions, { callbackLimits, failover }: FromApp = {}) {
    const settings = { ...defaults, ...options }
    const { enqueueTimeout, maxPayloadBytes, telemetry, onError, log = stderr } = settings
    this.#shutdownTimeout = options.shutdownTimeout ?? coreDefaults.shutdownTimeout
    this.#origin = {
      log: log as FastifyBaseLogger,
      scope: this,
      reqId: undefined,
      settings: { ...callbackLimits, onError }
    }

    this.#backend = openBackend(settings, log)
    this.#store = new BullMqStore(this.#backend, enqueueTimeout, telemetry)
    this.#dispatcher = new Dispatcher(definitions, maxPayloadBytes, failover ?? this.#store)
    // This is where the bare `dispatch` of a running job finds it.
    setDispatcher(this, this.#dispatcher)

    this.#processor = new Processor(this.#backend, this.#store, definitions, this.#origin)
    this.#consumer = new Consumer(this.#backend, toBullOptions(options), this.#processor)
  }

  get isHealthy (): boolean {
    return this.#consumer.isHealthy
  }

  /** Begins to take jobs, unless it has been closed already. */
  start (): void {
    if (this.#closed !== undefined) return
    const { name, queueName } = this.#backend
    this.#origin.log.info(`fastify-defer: a worker has started on the queue ${quote(queueName)} in ${name}`)
    this.#consumer.start()
  }

  async dispatch (name: string, payload?: unknown, options?: AppDispatchOptions): Promise<{ id: string }> {
    const job = this.#dispatcher.createJob(name, payload, options)
    const added = this.#dispatcher.addNow(job, this.#origin)
    this.#dispatching.add(added)
    await added.finally(() => this.#dispatching.delete(added))
    return { id: job.id }
  }

  close (): Promise<void> {
    this.#closed ??= this.#shutDown()
    return this.#closed
  }

  async #shutDown (): Promise<void> {
    const attemptsEnded = this.#processor.stop()
    await this.#consumer.stop()
    const allEnded = Promise.allSettled([attemptsEnded, ...this.#dispatching])
    await atMost(this.#shutdownTimeout, allEnded)
    this.#processor.abandonAll()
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
