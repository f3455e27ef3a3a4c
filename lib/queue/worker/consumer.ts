import type { Job as BullJob, WorkerOptions } from 'bullmq'
import { atMost, noop } from '../../support/async'
import { InvalidOption } from '../../support/errors'
import type { Backend, WorkerConnections } from '../bullmq/backend'
import { within } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'
import { defineGuardedWorker, pauseBeforeRetry, type GuardedWorker, type GuardedWorkerClass } from './guarded-worker'
import { Supervisor } from './supervisor'

/** How long each of the two last steps of a close may wait for the server. */
export const FLUSH_TIMEOUT = 500

export interface ConsumerOwner {
  process (job: BullJob, token: string | undefined): Promise<unknown>
  /** An attempt's success has been recorded. */
  onCompleted (job: BullJob): void
  /** An attempt's failure has been recorded. */
  onFailed (job: BullJob, error: Error): void
  /** Called every few seconds, when the connections have passed a check. */
  onChecked (): void
}

/** Starts BullMQ's worker as soon as its server is up, has it supervised, and closes it within a time limit. */
export class Consumer {
  readonly #backend: Backend
  readonly #options: Partial<WorkerOptions>
  readonly #owner: ConsumerOwner
  readonly #Worker: GuardedWorkerClass
  #connections!: WorkerConnections
  #worker!: GuardedWorker
  /** There is none until the worker has started. */
  #supervisor: Supervisor | undefined
  #isStopped = false
  /** Ends the wait for the server, if the worker is still starting. */
  #cancelStart = noop

  constructor (backend: Backend, options: Partial<WorkerOptions>, owner: ConsumerOwner) {
    this.#backend = backend
    this.#options = { runRetryDelay: limits.retryDelay, ...options, autorun: false }
    this.#owner = owner
    this.#Worker = defineGuardedWorker(backend)
    backend.judgeRecoveryBy(() => this.isHealthy)
    this.#open(undefined)
  }

  /** Until this call it only connects, and takes no job. */
  start (): void {
    this.#run().catch(this.#backend.onProblem)
  }

  get isHealthy (): boolean {
    const isConnected = this.#supervisor?.hasPassed === true && this.#connections.isUp
    return !this.#isStopped && isConnected && this.#worker.isWorking
  }

  /** Takes no more jobs. A fetch that is under way may still bring one. */
  async stop (): Promise<void> {
    this.#isStopped = true
    this.#cancelStart()
    await this.#worker.pause(true)
  }

  /** BullMQ's graceful close has no time limit, so this does the waiting itself and then forces the close. */
  async close (): Promise<void> {
    await atMost(FLUSH_TIMEOUT, this.#worker.whenIdle())
    this.#supervisor?.stop()
    await this.#discard()
  }

  /** Makes a worker with new connections. `lastFailure` is why the previous one could not start. */
  #open (lastFailure: Error | undefined): void {
    const backend = this.#backend
    const owner = this.#owner
    const onTrouble = (error: Error): void => this.#supervisor?.onFailure(error)
    const connections = backend.openWorkerConnections(this.#options, onTrouble, lastFailure)
    this.#connections = connections

    try {
      this.#worker = new this.#Worker(connections, {
        process: (job, token) => owner.process(job, token),
        onFailed: (job, error) => owner.onFailed(job, error),
        onRecovered: () => backend.onConnected()
      })
    } catch (error) {
      connections.disconnect()
      throw new InvalidOption(`createWorker(): BullMQ refused option 'workerOptions': ${(error as Error).message}.`)
    }

    this.#worker.on('error', backend.onProblem)
    this.#worker.on('completed', (job) => {
      connections.onFinished?.('completed')
      owner.onCompleted(job)
    })
    this.#worker.on('failed', (job, error) => {
      const wasLastAttempt = job!.finishedOn !== undefined
      if (wasLastAttempt) connections.onFinished?.('failed')
      owner.onFailed(job!, error)
    })
  }

  async #run (): Promise<void> {
    await this.#startWhenUp()
    if (this.#isStopped) return
    this.#supervisor = new Supervisor(this.#backend, this.#connections, () => {
      this.#backend.onConnected()
      this.#owner.onChecked()
    })
    await this.#worker.run()
  }

  /** BullMQ's worker remembers a failed start for ever, so each attempt needs a new one. */
  async #startWhenUp (): Promise<void> {
    while (true) {
      const failure = await this.#waitUntilReady().catch((error: Error) => error)
      if (failure === undefined || this.#isStopped) return
      this.#backend.onProblem(failure)
      await this.#discard()
      await pauseBeforeRetry()
      if (this.#isStopped) return
      this.#open(failure)
    }
  }

  #waitUntilReady (): Promise<void> {
    const backend = this.#backend
    const { answerTimeout } = limits
    function onLate (): Error {
      return backend.problem ?? new Error(`${backend.name} did not answer within ${answerTimeout} ms`)
    }
    const cancelled = new Promise<void>((resolve) => { this.#cancelStart = resolve })
    return within(answerTimeout, onLate, () => Promise.race([this.#worker.waitUntilReady(), cancelled]))
  }

  async #discard (): Promise<void> {
    await atMost(FLUSH_TIMEOUT, this.#worker.close(true))
    // On PostgreSQL, a forced close leaves the timer of the worker's wait running.
    // That would keep the process alive for up to an hour.
    if (this.#connections.factory !== undefined) await this.#worker.getBackend().disconnectBlocking()
    this.#connections.disconnect()
  }
}
