import type { DeferStats } from '../../types/core'
import { batched, nextTurn } from '../support/async'
import { Abandoned, Dropped } from '../support/errors'
import { List, type Link } from '../support/list'
import { logProblem, report, wantsLog, type ErrorListener, type Label, type Source } from './report'

const OVERLOAD_LOG_INTERVAL = 1_000

/** The ways in which work that should run can fail to complete, and the log message of each. */
const losses = {
  failed: 'deferred work failed',
  timedOut: 'deferred work timed out',
  abandoned: 'deferred work was abandoned',
  dropped: undefined
}

export type Loss = keyof typeof losses

/** Something that a drain or shutdown waits for. */
export interface Unfinished {
  /** The time before which it cannot start, as `Date.now()` counts. */
  readonly dueAt?: number
  abandon (): void
}

type GiveUp = (loss: Loss, reason: Error) => void

export interface SlotWaiter {
  /** It has a slot, and must call `release`. */
  start (): void
}

/** One app's limits and counters. It shares out the slots in which work runs, and knows when no work is left. */
export class Scheduler {
  readonly stats: DeferStats = {
    pending: 0, running: 0, completed: 0, failed: 0, timedOut: 0, skipped: 0, dropped: 0, abandoned: 0, rejected: 0
  }

  readonly maxPending: number
  /** Requests that may still bring work, although they have no connection. */
  readonly expected = new Set<Source>()
  /** Once true, nothing starts any more. */
  closed = false

  readonly #concurrency: number
  readonly #queue = new List<SlotWaiter>()
  readonly #unfinished = new List<Unfinished>()
  readonly #aside = new Set<GiveUp>()
  /** Requests on open connections, which may still bring work. */
  #connected = 0
  #observers: Array<{ awaitsRequests: boolean, resolve: () => void }> = []
  #closesAt = Infinity
  #starting = false
  #nextOverloadLog = 0

  constructor (concurrency = Infinity, maxPending = Infinity) {
    this.#concurrency = concurrency
    this.maxPending = maxPending
  }

  /** Starts `waiter` in a later turn of the event loop, when a slot is free, first in, first out. */
  readonly acquire = batched<SlotWaiter>(nextTurn, (waiter) => {
    if (this.#queue.first === undefined && this.#hasFreeSlot()) this.#start(waiter)
    else this.#queue.push(waiter)
  })

  release (): void {
    this.stats.running--
    if (this.#queue.first !== undefined) this.#startQueued()
  }

  onRequestConnected (): void {
    this.#connected++
  }

  onRequestDisconnected (): void {
    this.#connected--
    this.#notify()
  }

  expect (request: Source): void {
    this.expected.add(request)
  }

  stopExpecting (request: Source): void {
    if (this.expected.size > 0 && this.expected.delete(request)) this.#notify()
  }

  track (work: Unfinished): Link<Unfinished> {
    return this.#unfinished.push(work)
  }

  untrack (link: Link<Unfinished>): void {
    this.#unfinished.remove(link)
    this.#notify()
  }

  /** Keeps work that nothing waits for, so that its loss is still reported: at the close, or past `maxPending` of its kind. Returns the undo. */
  keepAside (giveUp: GiveUp): () => void {
    if (this.#aside.add(giveUp).size > this.maxPending) {
      const [oldest] = this.#aside
      this.#aside.delete(oldest!)
      oldest!('dropped', new Dropped())
    }
    return () => this.#aside.delete(giveUp)
  }

  /** Resolves when no work is left and, with `awaitsRequests`, no request could bring more. */
  idle (awaitsRequests: boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#observers.push({ awaitsRequests, resolve })
      this.#notify()
    })
  }

  /** Announces the time of `close`, and gives up at once on what cannot start before then. */
  willCloseAt (time: number): void {
    this.#closesAt = time
    for (const work of this.#unfinished.toArray()) if (this.isTooLate(work.dueAt ?? 0)) work.abandon()
  }

  isTooLate (time: number): boolean {
    return this.closed || time > this.#closesAt
  }

  /** Gives up on whatever is unfinished, now or later, and reports it. */
  close (): void {
    this.closed = true
    for (const work of this.#unfinished.toArray()) work.abandon()
    for (const giveUp of this.#aside) giveUp('abandoned', new Abandoned())
    this.#startQueued()
    this.#notify()
  }

  /** Counts and reports work that did not complete. */
  lose (loss: Loss, error: unknown, label: Label, source: Source, onError: ErrorListener | undefined): void {
    this.stats[loss]++
    if (loss === 'dropped' && wantsLog(source, onError)) this.#logOverload(source, error, label)
    report(source, onError, error, label, losses[loss])
  }

  /** Whether a request or command that brings work has to be turned away. */
  refuses (overflow: 'reject' | 'drop'): boolean {
    return this.stats.pending >= this.maxPending && overflow === 'reject'
  }

  reject (source: Source, error: Error): Error {
    this.stats.rejected++
    this.#logOverload(source, error)
    return error
  }

  /** An overload affects every request, so it is logged at most once a second, with running totals. */
  #logOverload (source: Source, err: unknown, label?: Label): void {
    const now = performance.now()
    if (now < this.#nextOverloadLog) return
    this.#nextOverloadLog = now + OVERLOAD_LOG_INTERVAL
    const { pending, dropped, rejected } = this.stats
    logProblem(source, 'warn', { err, ...label, pending, dropped, rejected }, 'deferred work is overloaded')
  }

  #hasFreeSlot (): boolean {
    return this.stats.running < this.#concurrency || this.closed
  }

  #start (waiter: SlotWaiter): void {
    this.stats.running++
    waiter.start()
  }

  #startQueued (): void {
    // Synchronous work releases its slot inside this loop, which must not recurse.
    if (this.#starting) return
    this.#starting = true
    let link
    while ((link = this.#queue.first) !== undefined && this.#hasFreeSlot()) {
      this.#queue.remove(link)
      this.#start(link.value)
    }
    this.#starting = false
  }

  #notify (): void {
    if (this.#observers.length === 0 || (this.#unfinished.first !== undefined && !this.closed)) return
    this.#observers = this.#observers.filter(({ awaitsRequests, resolve }) => {
      const waits = awaitsRequests && this.#connected + this.expected.size > 0 && !this.closed
      if (!waits) resolve()
      return waits
    })
  }
}
