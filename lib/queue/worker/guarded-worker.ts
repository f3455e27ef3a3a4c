import type { Job as BullJob, Processor as ProcessFunction, Worker as BullWorker } from 'bullmq'
import { nextTurn, noop } from '../../support/async'
import { isJobStateError, type Backend, type WorkerConnections } from '../bullmq/backend'
import { limits } from '../bullmq/limits'
import { expectMethods } from '../bullmq/peers'

/** BullMQ takes `undefined` for "no next job", although its types do not say so. */
const NO_JOB = undefined as unknown as BullJob

/** What can be failing: the wait for a job, its fetch, or the recording of one job's result, named by that job. */
type WorkerStep = 'wait' | 'fetch' | BullJob

export interface GuardedWorker extends BullWorker {
  /** Whether its last wait and its last fetch succeeded, and no result is waiting to be recorded again. */
  readonly isWorking: boolean
  /** Resolves when no fetch is under way, and the result of every job is recorded. */
  whenIdle (): Promise<void>
}

export interface WorkerHooks {
  readonly process: ProcessFunction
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
    readonly #failingSteps = new Set<WorkerStep>(['fetch'])
    /** The number of fetches under way, and of jobs whose result is not yet recorded. */
    #busyCount = 0
    #onIdle = noop

    constructor (connections: WorkerConnections, hooks: WorkerHooks) {
      super(backend.queueName, hooks.process, connections.options, connections.factory)
      this.#hooks = hooks

      // The worker's method for waiting is private and hides its errors, so this wraps the public one that it calls.
      const bullBackend = this.getBackend()
      const waitForJob = bullBackend.waitForJob.bind(bullBackend)
      bullBackend.waitForJob = (seconds) => this.#watchStep('wait', waitForJob(this.#secondsToWait(seconds)))
    }

    get isWorking (): boolean {
      return this.isRunning() && this.#failingSteps.size === 0
    }

    async whenIdle (): Promise<void> {
      // Each extra turn lets a job that has just been fetched begin.
      await nextTurn()
      while (this.#busyCount > 0) {
        await new Promise<void>((resolve) => { this.#onIdle = resolve })
        await nextTurn()
      }
    }

    override processJob (...args: Parameters<BullWorker['processJob']>): Promise<void | BullJob> {
      // A worker with a backlog does not wait again, so it would never find out that a failure to wait is over.
      this.#onSucceeded('wait')
      return this.#countAsBusy(super.processJob(...args))
    }

    protected override moveToActive (token: string, name?: string): Promise<BullJob> {
      // A close ends the worker's wait for a job, and BullMQ would then fetch once more.
      if (this.#isClosing) return Promise.resolve(NO_JOB)
      return this.#watchStep('fetch', this.#countAsBusy(super.moveToActive(token, name)))
    }

    // BullMQ passes more arguments to these two methods than we need, and `rest` hands them on.

    protected override handleCompleted (result: unknown, job: BullJob, token: string, ...rest: []): Promise<BullJob> {
      return this.#record(job, () => super.handleCompleted(result, job, token, ...rest), noop)
    }

    protected override handleFailed (error: Error, job: BullJob, token: string, ...rest: []): Promise<BullJob> {
      const attemptsBefore = job.attemptsMade
      const onUnconfirmed = (): void => {
        // BullMQ counts the attempt when it emits `failed`.
        const wasEmitted = job.attemptsMade !== attemptsBefore
        if (!wasEmitted) this.#hooks.onFailed(job, error)
      }
      return this.#record(job, () => super.handleFailed(error, job, token, ...rest), onUnconfirmed)
    }

    get #isClosing (): boolean {
      return this.closing !== undefined
    }

    /** Only a step that ends can show that a fault is over, so the waits are short while something fails. */
    #secondsToWait (wanted: number): number {
      if (this.#failingSteps.size === 0) return wanted
      return Math.min(wanted, limits.retryDelay / 1_000)
    }

    async #watchStep<Result> (step: 'wait' | 'fetch', work: Promise<Result>): Promise<Result> {
      try {
        const result = await work
        this.#onSucceeded(step)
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
        if (isJobStateError(error)) {
          const isRetry = this.#failingSteps.has(job)
          if (isRetry) onUnconfirmed()
          else backend.logRefusal(error as Error)
        } else if (this.#isClosing) {
          backend.onProblem(error as Error)
        } else {
          await this.#backOff(job, error as Error)
          return this.#record(job, write, onUnconfirmed)
        }
      }
      this.#onSucceeded(job)
      return nextJob
    }

    #backOff (step: WorkerStep, error: Error): Promise<void> {
      this.#failingSteps.add(step)
      backend.onProblem(error)
      return pauseBeforeRetry()
    }

    #onSucceeded (step: WorkerStep): void {
      if (this.#failingSteps.delete(step)) this.#hooks.onRecovered()
    }

    #countAsBusy<Result> (work: Promise<Result>): Promise<Result> {
      this.#busyCount++
      work.then(this.#onWorkSettled, this.#onWorkSettled)
      return work
    }

    readonly #onWorkSettled = (): void => {
      this.#busyCount--
      if (this.#busyCount === 0) this.#onIdle()
    }
  }
}
