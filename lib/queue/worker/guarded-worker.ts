import type { Job as BullJob, Processor, Worker as BullWorker } from 'bullmq'
import { nextTurn, noop } from '../../support/async'
import { isRefusal, type Backend, type WorkerConnections } from '../bullmq/backend'
import { expectMethods } from '../bullmq/peers'
import { limits } from '../bullmq/limits'

/** BullMQ takes `undefined` for "no next job", although its types do not say so. */
const NO_JOB = undefined as unknown as BullJob

/** What a worker does again and again. A job stands for the recording of its result. */
type Step = 'wait' | 'fetch' | BullJob

export interface GuardedWorker extends BullWorker {
  /** Whether its last wait and its last fetch succeeded, and no result is waiting to be recorded again. */
  readonly isWorking: boolean
  /** Resolves when no fetch is under way, and the result of every job is recorded. */
  whenIdle (): Promise<void>
}

export interface WorkerHooks {
  readonly process: Processor
  /** An attempt's failure has been recorded. */
  onFailed (job: BullJob, error: Error): void
  /** A step that was failing has succeeded. */
  onRecovered (): void
}

export type GuardedWorkerClass = new (connections: WorkerConnections, hooks: WorkerHooks) => GuardedWorker

export function pauseBeforeRetry (): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, limits.retryDelay))
}

/**
 * Extends BullMQ's `Worker` so that it knows which of its steps fail, backs off from them, and records every result.
 * The class is made in a function, because BullMQ is loaded only when there is a `connection`.
 */
export function defineGuardedWorker (backend: Backend): GuardedWorkerClass {
  const { Worker } = backend.bullMq
  expectMethods(Worker, 'Worker', ['moveToActive', 'processJob', 'handleCompleted', 'handleFailed'])

  return class extends Worker implements GuardedWorker {
    readonly #hooks: WorkerHooks
    /** Until the first fetch has succeeded, it is not known that the worker can fetch. */
    readonly #failing = new Set<Step>(['fetch'])
    /** The number of fetches under way, and of jobs whose result is not yet recorded. */
    #busy = 0
    #onIdle = noop

    constructor (connections: WorkerConnections, hooks: WorkerHooks) {
      super(backend.queueName, hooks.process, connections.options, connections.factory)
      this.#hooks = hooks

      // The worker's method for waiting is private and hides its errors, so this wraps the public one that it calls.
      const server = this.getBackend()
      const waitForJob = server.waitForJob.bind(server)
      server.waitForJob = (seconds) => this.#attempt('wait', waitForJob(this.#secondsToWait(seconds)))
    }

    get isWorking (): boolean {
      return this.isRunning() && this.#failing.size === 0
    }

    async whenIdle (): Promise<void> {
      // Each extra turn lets a job that has just been fetched begin.
      await nextTurn()
      while (this.#busy > 0) {
        await new Promise<void>((resolve) => { this.#onIdle = resolve })
        await nextTurn()
      }
    }

    override processJob (...args: Parameters<BullWorker['processJob']>): Promise<void | BullJob> {
      // A worker with a backlog does not wait again, so it would never find out that a failure to wait is over.
      this.#onPassed('wait')
      return this.#countAsBusy(super.processJob(...args))
    }

    protected override moveToActive (token: string, name?: string): Promise<BullJob> {
      // A close ends the worker's wait for a job, and BullMQ would then fetch once more.
      if (this.#isClosing) return Promise.resolve(NO_JOB)
      return this.#attempt('fetch', this.#countAsBusy(super.moveToActive(token, name)))
    }

    protected override handleCompleted (result: unknown, job: BullJob, token: string, ...rest: []): Promise<BullJob> {
      return this.#record(job, () => super.handleCompleted(result, job, token, ...rest), noop)
    }

    protected override handleFailed (error: Error, job: BullJob, token: string, ...rest: []): Promise<BullJob> {
      const attemptsBefore = job.attemptsMade
      const onUnconfirmed = (): void => {
        const wasAnnounced = job.attemptsMade !== attemptsBefore
        if (!wasAnnounced) this.#hooks.onFailed(job, error)
      }
      return this.#record(job, () => super.handleFailed(error, job, token, ...rest), onUnconfirmed)
    }

    get #isClosing (): boolean {
      return this.closing !== undefined
    }

    /** Only a step that ends can show that a fault is over, so the waits are short while something fails. */
    #secondsToWait (wanted: number): number {
      return this.#failing.size === 0 ? wanted : Math.min(wanted, limits.retryDelay / 1_000)
    }

    async #attempt<Result> (step: 'wait' | 'fetch', work: Promise<Result>): Promise<Result> {
      try {
        const result = await work
        this.#onPassed(step)
        return result
      } catch (error) {
        // BullMQ would at once repeat a step that the server refuses, as a full Redis does.
        if (!this.#isClosing) await this.#backOff(step, error as Error)
        throw error
      }
    }

    /**
     * Tries until the result is recorded or the job is no longer ours, and resolves to the next job.
     * BullMQ itself would take a failure to record a success for a failure of the job.
     *
     * If only the server's answer was lost, the next try is refused and BullMQ emits no event.
     * `onUnconfirmed` is called in its place.
     */
    async #record (job: BullJob, write: () => Promise<BullJob>, onUnconfirmed: () => void): Promise<BullJob> {
      let nextJob = NO_JOB
      try {
        nextJob = await write()
      } catch (error) {
        if (isRefusal(error)) {
          const isRetry = this.#failing.has(job)
          if (isRetry) onUnconfirmed()
          else backend.logRefusal(error as Error)
        } else if (this.#isClosing) {
          backend.onProblem(error as Error)
        } else {
          await this.#backOff(job, error as Error)
          return this.#record(job, write, onUnconfirmed)
        }
      }
      this.#onPassed(job)
      return nextJob
    }

    #backOff (step: Step, error: Error): Promise<void> {
      this.#failing.add(step)
      backend.onProblem(error)
      return pauseBeforeRetry()
    }

    #onPassed (step: Step): void {
      if (this.#failing.delete(step)) this.#hooks.onRecovered()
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
