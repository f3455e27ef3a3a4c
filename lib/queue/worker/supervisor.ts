import type { Backend, WorkerConnections } from '../bullmq/backend'
import { onDeadline } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'

/**
 * Checks every few seconds that a new job would reach the worker, because a connection can die without an error.
 * When a check fails or hangs, it logs the reason and has the connections replaced.
 */
export class Supervisor {
  readonly #backend: Backend
  readonly #connections: WorkerConnections
  readonly #onPassed: () => void
  /** It is `resting` after a check that has passed, and `recovering` after a failure, each until the next check. */
  #phase: 'checking' | 'resting' | 'recovering' | 'stopped' = 'checking'
  #hasPassed = false
  /** Cancels the timer of the present phase. */
  #cancelTimer!: () => void

  constructor (backend: Backend, connections: WorkerConnections, onPassed: () => void) {
    this.#backend = backend
    this.#connections = connections
    this.#onPassed = onPassed
    this.#check()
  }

  /** Whether a check has passed, and nothing has failed since. */
  get hasPassed (): boolean {
    return this.#hasPassed
  }

  onFailure (error: Error): void {
    // One outage causes several failures at once, and the first has replaced the connections.
    if (this.#phase === 'recovering' || this.#phase === 'stopped') return
    this.#hasPassed = false
    this.#backend.onProblem(error)
    this.#connections.reconnect()
    this.#checkLater('recovering', limits.retryDelay)
  }

  stop (): void {
    this.#phase = 'stopped'
    this.#cancelTimer()
  }

  async #check (): Promise<void> {
    const cancelDeadline = onDeadline(limits.answerTimeout, () => this.onFailure(this.#whyCheckHangs()))
    this.#phase = 'checking'
    this.#cancelTimer = cancelDeadline
    // A check that was given up may still end, even while a later one is under way.
    const isCurrent = (): boolean => this.#phase === 'checking' && this.#cancelTimer === cancelDeadline

    try {
      await this.#connections.check()
    } catch (error) {
      if (isCurrent()) this.onFailure(error as Error)
      return
    }
    if (!isCurrent()) return
    this.#hasPassed = true
    this.#checkLater('resting', limits.checkInterval)
    this.#onPassed()
  }

  #checkLater (phase: 'resting' | 'recovering', ms: number): void {
    this.#cancelTimer()
    const timer = setTimeout(() => this.#check(), ms)
    this.#cancelTimer = () => clearTimeout(timer)
    this.#phase = phase
  }

  #whyCheckHangs (): Error {
    const { name, problem } = this.#backend
    const isKnownOutage = !this.#connections.isUp && problem !== undefined
    if (isKnownOutage) return problem
    const symptom = this.#connections.hangSymptom ?? 'did not answer'
    return new Error(`${name} ${symptom} within ${limits.answerTimeout} ms, so the worker connects anew`)
  }
}
