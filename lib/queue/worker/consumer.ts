import type { WorkerOptions } from 'bullmq'
import { atMost, noop } from '../../support/async'
import { InvalidOption } from '../../support/errors'
import type { Backend, WorkerConnections } from '../bullmq/backend'
import { within } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'
import { defineGuardedWorker, pauseBeforeRetry, type GuardedWorker, type GuardedWorkerClass } from './guarded-worker'
import type { Processor } from './processor'
import { Supervisor } from './supervisor'

/**
 * Feeds a processor with the stored jobs.
 * It starts BullMQ's worker as soon as the server is up, has it supervised, and closes it within a time limit.
 */
export class Consumer {
  readonly #backend: Backend
  readonly #options: Partial<WorkerOptions>
  readonly #processor: Processor
  readonly #Worker: GuardedWorkerClass
  #connections!: WorkerConnections
  #worker!: GuardedWorker
  /** There is none until the worker has started. */
  #supervisor: Supervisor | undefined
  #isStopped = false
  /** Ends the wait for the server, if the worker is still starting. */
  #cancelStart = noop

  constructor (backend: Backend, options: Partial<WorkerOptions>, processor: Processor) {
    this.#backend = backend
    this.#options = { runRetryDelay: limits.retryDelay, ...options, autorun: false }
    this.#processor = processor
    this.#Worker = defineGuardedWorker(backend)
    backend.judgeRecoveryBy(() => this.isHealthy)
    this.#openWorker()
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
    const doNotWaitActive = true
    await this.#worker.pause(doNotWaitActive)
  }

  /** BullMQ's graceful close has no time limit, so this does the waiting itself and then forces the close. */
  async close (): Promise<void> {
    await atMost(limits.flushTimeout, this.#worker.whenIdle())
    this.#supervisor?.stop()
    await this.#discardWorker()
  }

  /** Makes a worker with new connections. `lastFailure` is why the previous one could not start. */
  #openWorker (lastFailure?: Error): void {
    const backend = this.#backend
    const processor = this.#processor
    const onTrouble = (error: Error): void => this.#supervisor?.onFailure(error)
    const connections = backend.openWorkerConnections(this.#options, onTrouble, lastFailure)
    this.#connections = connections

    try {
      this.#worker = new this.#Worker(connections, {
        process: (job, token) => processor.process(job, token),
        onFailed: (job, error) => processor.onFailed(job, error),
        onRecovered: () => backend.onConnected()
      })
    } catch (error) {
      connections.disconnect()
      throw new InvalidOption(`createWorker(): BullMQ refused option 'workerOptions': ${(error as Error).message}.`)
    }

    this.#worker.on('error', backend.onProblem)
    this.#worker.on('completed', (job) => {
      connections.onFinished?.('completed')
      processor.onCompleted(job)
    })
    this.#worker.on('failed', (job, error) => {
      const wasLastAttempt = job!.finishedOn !== undefined
      if (wasLastAttempt) connections.onFinished?.('failed')
      processor.onFailed(job!, error)
    })
  }

  async #run (): Promise<void> {
    await this.#startWhenUp()
    if (this.#isStopped) return
    this.#supervisor = new Supervisor(this.#backend, this.#connections, () => {
      this.#backend.onConnected()
      this.#processor.warnOfLongRuns()
    })
    await this.#worker.run()
  }

  /** BullMQ's worker remembers a failed start for ever, so each try needs a new one. */
  async #startWhenUp (): Promise<void> {
    while (true) {
      const failure = await this.#waitUntilReady().catch((error: Error) => error)
      if (failure === undefined || this.#isStopped) return
      this.#backend.onProblem(failure)
      await this.#discardWorker()
      await pauseBeforeRetry()
      if (this.#isStopped) return
      this.#openWorker(failure)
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

  async #discardWorker (): Promise<void> {
    const force = true
    await atMost(limits.flushTimeout, this.#worker.close(force))

    // On PostgreSQL, a forced close leaves the timer of the worker's wait running.
    // That would keep the process alive for up to an hour.
    const isOnPostgres = this.#connections.factory !== undefined
    if (isOnPostgres) await this.#worker.getBackend().disconnectBlocking()
    this.#connections.disconnect()
  }
}
