import type { Backend, WorkerLink } from '../backends/backend'
import { onDeadline } from '../deadline'

const CHECK_INTERVAL = 5_000

/** The wait after a failure to connect, to fetch a job or to record one. */
export const RETRY_DELAY = 1_000

/** How long the server may take to answer a check or a start. */
export const PATIENCE = 10_000

/** Finds out, whatever the cause, that no job would reach a worker. It then logs that and replaces the connections. */
export class Supervisor {
  hasPassed = false
  readonly #backend: Backend
  readonly #link: WorkerLink
  readonly #onPassed: () => void
  #phase: 'resting' | 'checking' | 'recovering' | 'stopped' = 'resting'
  /** Ends the timer of the present phase. */
  #cancel!: () => void

  constructor (backend: Backend, link: WorkerLink, onPassed: () => void) {
    this.#backend = backend
    this.#link = link
    this.#onPassed = onPassed
    this.#check()
  }

  onFailure (error: Error): void {
    if (this.#phase === 'recovering' || this.#phase === 'stopped') return
    this.hasPassed = false
    this.#backend.onProblem(error)
    this.#link.reconnect()
    this.#wait('recovering', RETRY_DELAY)
  }

  stop (): void {
    this.#phase = 'stopped'
    this.#cancel()
  }

  #check (): void {
    const backend = this.#backend
    const link = this.#link
    this.#phase = 'checking'
    const cancel = this.#cancel = onDeadline(PATIENCE, () => {
      // In an outage that is known, a check hangs for that reason.
      this.onFailure((link.isUp ? undefined : backend.problem) ?? new Error(`${backend.name} ${link.stall ?? 'did not answer'} within ${PATIENCE} ms, so the worker connects anew`))
    })
    const isCurrent = (): boolean => this.#phase === 'checking' && this.#cancel === cancel
    link.check().then(() => {
      if (!isCurrent()) return
      this.hasPassed = true
      this.#wait('resting', CHECK_INTERVAL)
      this.#onPassed()
    }, (error) => isCurrent() && this.onFailure(error))
  }

  #wait (phase: 'resting' | 'recovering', ms: number): void {
    const timer = setTimeout(() => this.#check(), ms)
    this.#cancel()
    this.#cancel = () => clearTimeout(timer)
    this.#phase = phase
  }
}
