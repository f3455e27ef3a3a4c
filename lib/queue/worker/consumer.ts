import type { Job as StoredJob, Worker as BullWorker, WorkerOptions } from 'bullmq'
import { atMost, nextTurn, noop } from '../../support/async'
import { InvalidOption } from '../../support/errors'
import type { Backend, WorkerLink } from '../backends/backend'

/** The wait after a failure to start or to fetch a job. */
const RETRY_DELAY = 1_000

/** How long each of the two last steps of a close may wait for the server. */
export const FLUSH_TIMEOUT = 500

type Processor = (job: StoredJob, token: string | undefined) => Promise<unknown>

/** BullMQ's `Worker`, made to start whenever its server is up, to back off from errors, and to close within a limit. */
export class Consumer {
  readonly #backend: Backend
  readonly #create: (link: WorkerLink) => BullWorker
  /** Fetches, and jobs until their result is recorded. */
  readonly #busy = new Set<Promise<unknown>>()
  #link!: WorkerLink
  #worker!: BullWorker
  #isStopped = false

  constructor (backend: Backend, options: Partial<WorkerOptions>, process: Processor, onFailed: (job: StoredJob, error: Error) => void) {
    const track = this.#track.bind(this)
    const backOff = this.#backOff.bind(this)

    class Worker extends backend.bullMq.Worker {
      protected override moveToActive (...args: [string, string?]): Promise<StoredJob> {
        // A close ends the worker's wait for a job, and BullMQ would then fetch once more.
        if (this.closing !== undefined) return Promise.resolve(undefined as never)
        // BullMQ's loop would repeat a fetch at once if the server refuses it, as a full Redis does.
        return track(super.moveToActive(...args)).catch((error) => backOff().then(() => Promise.reject(error)))
      }

      override processJob (...args: Parameters<BullWorker['processJob']>): Promise<void | StoredJob> {
        return track(super.processJob(...args))
      }
    }

    this.#backend = backend
    this.#create = (link) => new Worker(backend.queueName, process, { runRetryDelay: RETRY_DELAY, ...options, ...link.options, autorun: false }, link.factory)
      .on('error', backend.onProblem)
      .on('failed', (job, error) => onFailed(job!, error))
    this.#open(undefined)
    this.#run().catch(backend.onProblem)
  }

  /** Takes no more jobs. A fetch that is under way may still bring one. */
  async stop (): Promise<void> {
    this.#isStopped = true
    await this.#worker.pause(true)
  }

  /** BullMQ's graceful close has no timeout and cannot be cut short, so this waits by itself and then forces it. */
  async close (): Promise<void> {
    await atMost(FLUSH_TIMEOUT, this.#idle())
    await this.#discard()
  }

  #open (lastFailure: Error | undefined): void {
    this.#link = this.#backend.openWorkerLink(lastFailure)
    try {
      this.#worker = this.#create(this.#link)
    } catch (error) {
      this.#link.disconnect()
      throw new InvalidOption(`createWorker(): BullMQ refused option 'workerOptions': ${(error as Error).message}.`)
    }
  }

  /** A worker remembers a failed start for ever, so each attempt needs a new one. */
  async #run (): Promise<void> {
    let failure
    while ((failure = await this.#worker.waitUntilReady().then(noop, (error: Error) => error)) !== undefined && !this.#isStopped) {
      this.#backend.onProblem(failure)
      await this.#discard()
      await this.#backOff()
      if (this.#isStopped) return
      this.#open(failure)
    }
    if (this.#isStopped) return
    this.#backend.onConnected()
    await this.#worker.run()
  }

  async #discard (): Promise<void> {
    await atMost(FLUSH_TIMEOUT, this.#worker.close(true))
    this.#link.disconnect()
  }

  #backOff (): Promise<void> {
    return new Promise((resolve) => setTimeout(resolve, RETRY_DELAY))
  }

  #track<Result> (promise: Promise<Result>): Promise<Result> {
    this.#busy.add(promise)
    return promise.finally(() => this.#busy.delete(promise))
  }

  /** The extra turn lets a job that has just been fetched begin. */
  async #idle (): Promise<void> {
    do await Promise.allSettled(this.#busy).then(nextTurn)
    while (this.#busy.size > 0)
  }
}
