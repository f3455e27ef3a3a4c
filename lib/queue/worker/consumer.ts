import type { Job as StoredJob, Worker as BullWorker, WorkerOptions } from 'bullmq'
import { atMost, nextTurn, noop } from '../../support/async'
import { InvalidOption } from '../../support/errors'
import { isRefusal, type Backend, type WorkerLink } from '../backends/backend'
import { expectMethods } from '../backends/peers'
import { within } from '../deadline'
import { PATIENCE, RETRY_DELAY, Supervisor } from './supervisor'

/** How long each of the two last steps of a close may wait for the server. */
export const FLUSH_TIMEOUT = 500

export interface ConsumerOwner {
  process (job: StoredJob, token: string | undefined): Promise<unknown>
  /** An attempt's failure has been recorded. */
  onFailed (job: StoredJob, error: Error): void
  /** Every few seconds. */
  onChecked (): void
}

/** BullMQ's `Worker`, made to start whenever its server is up, to back off from errors, to record every result and to close within a limit. */
export class Consumer {
  readonly #backend: Backend
  readonly #options: Partial<WorkerOptions>
  readonly #owner: ConsumerOwner
  readonly #Worker: typeof BullWorker<any, any, string>
  /** Fetches, and jobs until their result is recorded. */
  #busy = 0
  #onIdle = noop
  #link!: WorkerLink
  #worker!: BullWorker
  #supervisor: Supervisor | undefined
  #canFetch = true
  #isStopped = false
  /** Cuts the start's deadline short. */
  #endStart = noop

  constructor (backend: Backend, options: Partial<WorkerOptions>, owner: ConsumerOwner) {
    const track = this.#track.bind(this)
    const fetch = this.#fetch.bind(this)
    const record = this.#record.bind(this)
    expectMethods(backend.bullMq.Worker, 'Worker', ['moveToActive', 'processJob', 'handleCompleted', 'handleFailed'])

    this.#Worker = class Worker extends backend.bullMq.Worker<any, any, string> {
      protected override moveToActive (...args: [string, string?]): Promise<StoredJob> {
        // A close ends the worker's wait for a job, and BullMQ would then fetch once more.
        return this.closing === undefined ? fetch(super.moveToActive(...args)) : Promise.resolve(undefined as never)
      }

      override processJob (...args: Parameters<BullWorker['processJob']>): Promise<void | StoredJob> {
        return track(super.processJob(...args))
      }

      protected override handleCompleted (result: unknown, job: StoredJob, token: string, ...rest: []): Promise<StoredJob> {
        return record(() => super.handleCompleted(result, job, token, ...rest), noop)
      }

      protected override handleFailed (error: Error, job: StoredJob, token: string, ...rest: []): Promise<StoredJob> {
        const { attemptsMade } = job
        return record(() => super.handleFailed(error, job, token, ...rest), () => job.attemptsMade === attemptsMade && owner.onFailed(job, error))
      }
    }

    this.#backend = backend
    this.#options = { runRetryDelay: RETRY_DELAY, ...options, autorun: false }
    this.#owner = owner
    this.#open(undefined)
    this.#run().catch(backend.onProblem)
  }

  get isHealthy (): boolean {
    return !this.#isStopped && this.#supervisor?.hasPassed === true && this.#canFetch && this.#link.isUp
  }

  /** Takes no more jobs. A fetch that is under way may still bring one. */
  async stop (): Promise<void> {
    this.#isStopped = true
    this.#endStart()
    await this.#worker.pause(true)
  }

  /** BullMQ's graceful close has no timeout and cannot be cut short, so this waits by itself and then forces it. */
  async close (): Promise<void> {
    await atMost(FLUSH_TIMEOUT, this.#idle())
    this.#supervisor?.stop()
    await this.#discard()
  }

  #open (lastFailure: Error | undefined): void {
    const backend = this.#backend
    const owner = this.#owner
    const link = this.#link = backend.openWorkerLink(this.#options, (error) => this.#supervisor?.onFailure(error), lastFailure)
    try {
      this.#worker = new this.#Worker(backend.queueName, (job, token) => owner.process(job, token), link.options, link.factory)
    } catch (error) {
      link.disconnect()
      throw new InvalidOption(`createWorker(): BullMQ refused option 'workerOptions': ${(error as Error).message}.`)
    }
    this.#worker.on('error', backend.onProblem).on('completed', () => link.onFinished?.('completed')).on('failed', (job, error) => {
      if (job!.finishedOn !== undefined) link.onFinished?.('failed')
      owner.onFailed(job!, error)
    })
  }

  /** A worker remembers a failed start for ever, so each attempt needs a new one. */
  async #run (): Promise<void> {
    let failure
    while ((failure = await this.#start()) !== undefined && !this.#isStopped) {
      this.#backend.onProblem(failure)
      await this.#discard()
      await this.#backOff()
      if (this.#isStopped) return
      this.#open(failure)
    }
    if (this.#isStopped) return
    this.#backend.onConnected()
    this.#supervisor = new Supervisor(this.#backend, this.#link, () => {
      if (this.#canFetch) this.#backend.onConnected()
      this.#owner.onChecked()
    })
    await this.#worker.run()
  }

  /** Resolves to the reason, if it fails. */
  #start (): Promise<Error | undefined> {
    const backend = this.#backend
    const onLate = (): Error => backend.problem ?? new Error(`${backend.name} did not answer within ${PATIENCE} ms`)
    const stopped = new Promise<void>((resolve) => { this.#endStart = resolve })
    return within(PATIENCE, onLate, () => Promise.race([this.#worker.waitUntilReady(), stopped])).then(() => undefined, (error) => error)
  }

  /** BullMQ's loop would repeat a fetch at once if the server refuses it, as a full Redis does. */
  async #fetch (fetching: Promise<StoredJob>): Promise<StoredJob> {
    try {
      const job = await this.#track(fetching)
      if (!this.#canFetch && this.#supervisor!.hasPassed) this.#backend.onConnected()
      this.#canFetch = true
      return job
    } catch (error) {
      this.#canFetch = false
      if (this.#worker.closing === undefined) await this.#backOff()
      throw error
    }
  }

  /**
   * BullMQ takes a failure to record a success for the job's own failure. This tries until the result is recorded or the job is
   * no longer ours. If only the server's answer was lost, the next try is refused, and `onUnconfirmed` stands in for BullMQ's event.
   */
  #record (write: () => Promise<StoredJob>, onUnconfirmed: () => unknown, isFirst = true): Promise<StoredJob> {
    return write().catch(async (error) => {
      if (isRefusal(error) && !isFirst) onUnconfirmed()
      else this.#backend.onProblem(error)
      if (isRefusal(error) || this.#worker.closing !== undefined) return undefined as never
      await this.#backOff()
      return this.#record(write, onUnconfirmed, false)
    })
  }

  async #discard (): Promise<void> {
    await atMost(FLUSH_TIMEOUT, this.#worker.close(true))
    // A forced close leaves the timer of a worker's wait on PostgreSQL running, which keeps the process alive for up to an hour.
    if (this.#link.factory !== undefined) await this.#worker.getBackend().disconnectBlocking()
    this.#link.disconnect()
  }

  #backOff (): Promise<void> {
    return new Promise((resolve) => setTimeout(resolve, RETRY_DELAY))
  }

  #track<Result> (promise: Promise<Result>): Promise<Result> {
    this.#busy++
    promise.then(this.#untrack, this.#untrack)
    return promise
  }

  readonly #untrack = (): void => {
    if (--this.#busy === 0) this.#onIdle()
  }

  /** The extra turn lets a job that has just been fetched begin. */
  async #idle (): Promise<void> {
    for (await nextTurn(); this.#busy > 0; await nextTurn()) await new Promise<void>((resolve) => { this.#onIdle = resolve })
  }
}
