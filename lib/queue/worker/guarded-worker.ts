import type { Job as StoredJob, Processor, Worker as BullWorker } from 'bullmq'
import { nextTurn, noop } from '../../support/async'
import { isRefusal, type Backend, type WorkerLink } from '../backends/backend'
import { expectMethods } from '../backends/peers'
import { limits } from '../limits'

/** BullMQ takes `undefined` for "no next job", although its types do not say so. */
const NO_JOB = undefined as unknown as StoredJob

export interface GuardedWorker extends BullWorker {
  /** Whether its last fetch succeeded. */
  readonly canFetch: boolean
  /** Resolves when no fetch is under way, and the result of every job is recorded. */
  whenIdle (): Promise<void>
}

export interface WorkerHooks {
  readonly process: Processor
  /** An attempt's failure has been recorded. */
  onFailed (job: StoredJob, error: Error): void
  /** A fetch has succeeded after one that failed. */
  onRecovered (): void
}

export type GuardedWorkerClass = new (link: WorkerLink, hooks: WorkerHooks) => GuardedWorker

export function pauseBeforeRetry (): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, limits.retryDelay))
}

/**
 * Extends BullMQ's `Worker` so that it backs off from errors and records every result.
 * The class is made in a function, because BullMQ is loaded only when there is a `connection`.
 */
export function defineGuardedWorker (backend: Backend): GuardedWorkerClass {
  const { Worker } = backend.bullMq
  expectMethods(Worker, 'Worker', ['moveToActive', 'processJob', 'handleCompleted', 'handleFailed'])

  return class extends Worker implements GuardedWorker {
    readonly #hooks: WorkerHooks
    #canFetch = true
    /** The number of fetches under way, and of jobs whose result is not yet recorded. */
    #busy = 0
    #onIdle = noop

    constructor (link: WorkerLink, hooks: WorkerHooks) {
      super(backend.queueName, hooks.process, link.options, link.factory)
      this.#hooks = hooks
    }

    get canFetch (): boolean {
      return this.#canFetch
    }

    async whenIdle (): Promise<void> {
      // Each extra turn lets a job that has just been fetched begin.
      await nextTurn()
      while (this.#busy > 0) {
        await new Promise<void>((resolve) => { this.#onIdle = resolve })
        await nextTurn()
      }
    }

    override processJob (...args: Parameters<BullWorker['processJob']>): Promise<void | StoredJob> {
      return this.#countAsBusy(super.processJob(...args))
    }

    protected override async moveToActive (token: string, name?: string): Promise<StoredJob> {
      // A close ends the worker's wait for a job, and BullMQ would then fetch once more.
      if (this.#isClosing) return NO_JOB
      try {
        const job = await this.#countAsBusy(super.moveToActive(token, name))
        if (!this.#canFetch) this.#hooks.onRecovered()
        this.#canFetch = true
        return job
      } catch (error) {
        this.#canFetch = false
        // BullMQ would at once repeat a fetch that the server refuses, as a full Redis does.
        if (!this.#isClosing) await pauseBeforeRetry()
        throw error
      }
    }

    protected override handleCompleted (result: unknown, job: StoredJob, token: string, ...rest: []): Promise<StoredJob> {
      return this.#record(() => super.handleCompleted(result, job, token, ...rest), noop)
    }

    protected override handleFailed (error: Error, job: StoredJob, token: string, ...rest: []): Promise<StoredJob> {
      const attemptsBefore = job.attemptsMade
      const onUnconfirmed = (): void => {
        const wasAnnounced = job.attemptsMade !== attemptsBefore
        if (!wasAnnounced) this.#hooks.onFailed(job, error)
      }
      return this.#record(() => super.handleFailed(error, job, token, ...rest), onUnconfirmed)
    }

    get #isClosing (): boolean {
      return this.closing !== undefined
    }

    /**
     * Tries until the result is recorded or the job is no longer ours, and resolves to the next job.
     * BullMQ itself would take a failure to record a success for a failure of the job.
     *
     * If only the server's answer was lost, the next try is refused and BullMQ emits no event.
     * `onUnconfirmed` is called in its place.
     */
    async #record (write: () => Promise<StoredJob>, onUnconfirmed: () => void): Promise<StoredJob> {
      for (let tries = 1; ; tries++) {
        try {
          return await write()
        } catch (error) {
          if (isRefusal(error) && tries > 1) onUnconfirmed()
          else backend.onProblem(error as Error)
          if (isRefusal(error) || this.#isClosing) return NO_JOB
          await pauseBeforeRetry()
        }
      }
    }

    #countAsBusy<Result> (work: Promise<Result>): Promise<Result> {
      this.#busy++
      work.then(this.#onSettled, this.#onSettled)
      return work
    }

    readonly #onSettled = (): void => {
      this.#busy--
      if (this.#busy === 0) this.#onIdle()
    }
  }
}
