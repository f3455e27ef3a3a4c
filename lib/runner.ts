import type { DeferStats, Logger } from '../types/core'
import type { Continuation } from './call'
import { Abandoned } from './errors'
import { List, type Link } from './list'
import { Watchdog } from './watchdog'

const OVERLOAD_LOG_INTERVAL = 1_000

export interface Abandonable {
  abandon (): void
}

/** Shares one app's capacity among the work of its requests, and knows when none is left. */
export class Runner {
  readonly stats: DeferStats = {
    pending: 0, running: 0, completed: 0, failed: 0, timedOut: 0, skipped: 0, dropped: 0, abandoned: 0, rejected: 0
  }

  readonly watchdog = new Watchdog()
  readonly concurrency: number
  readonly maxPending: number
  /** Once true, nothing starts any more. */
  closed = false

  readonly #unfinished = new List<Abandonable>()
  /** Requests that have no outcome yet, and so may still defer. */
  #inFlight = 0
  #observers: Array<{ awaitsRequests: boolean, resolve: () => void }> = []

  readonly #queue = new List<Continuation>()
  /** Waiters that joined in this turn of the event loop, and may not start before the next. */
  #arriving = 0
  #eligible = 0
  #starting = false
  #nextOverloadLog = 0

  constructor (concurrency = Infinity, maxPending = Infinity) {
    this.concurrency = concurrency
    this.maxPending = maxPending
  }

  requestBegan (): void {
    this.#inFlight++
  }

  requestEnded (): void {
    this.#inFlight--
    this.#notify()
  }

  workBegan (work: Abandonable): Link<Abandonable> {
    return this.#unfinished.push(work)
  }

  workEnded (link: Link<Abandonable>): void {
    this.#unfinished.remove(link)
    this.#notify()
  }

  /** Resumes `waiter` when it has a slot, first in, first out. It must then call `release`. */
  acquire (waiter: Continuation): void {
    this.#queue.push(waiter)
    if (this.#arriving++ === 0) setImmediate(this.#admitArrivals)
  }

  release (): void {
    this.stats.running--
    this.#startEligible()
  }

  /** Resolves when no work is left and, with `awaitsRequests`, no request could bring more. */
  idle (awaitsRequests: boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#observers.push({ awaitsRequests, resolve })
      this.#notify()
    })
  }

  /** Gives up on whatever is unfinished, now or later, and reports it. */
  close (): void {
    this.closed = true
    for (const call of this.watchdog.unfinished()) call.interrupt('abandoned', new Abandoned())
    this.#admitArrivals()
    for (const work of this.#unfinished.toArray()) work.abandon()
    this.#notify()
  }

  /** An overload affects every request, so it is logged at most once a second, with running totals. */
  logOverload (log: Logger, err: Error): void {
    const now = performance.now()
    if (now < this.#nextOverloadLog) return
    this.#nextOverloadLog = now + OVERLOAD_LOG_INTERVAL
    const { pending, dropped, rejected } = this.stats
    log.warn({ err, pending, dropped, rejected }, 'deferred work is overloaded')
  }

  readonly #admitArrivals = (): void => {
    this.#eligible += this.#arriving
    this.#arriving = 0
    this.#startEligible()
  }

  #startEligible (): void {
    // Synchronous work releases its slot inside this loop, which must not recurse.
    if (this.#starting) return
    this.#starting = true
    while (this.#eligible > 0 && (this.stats.running < this.concurrency || this.closed)) {
      const link = this.#queue.first!
      this.#queue.remove(link)
      this.#eligible--
      this.stats.running++
      link.value.resume()
    }
    this.#starting = false
  }

  #notify (): void {
    if (this.#observers.length === 0 || (this.#unfinished.first !== undefined && !this.closed)) return
    this.#observers = this.#observers.filter(({ awaitsRequests, resolve }) => {
      const waits = awaitsRequests && this.#inFlight > 0 && !this.closed
      if (!waits) resolve()
      return waits
    })
  }
}
