import type { DeferStats } from '../../types/core'
import { batched, nextTurn } from '../support/async'
import { Abandoned, Dropped } from '../support/errors'
import { List, type ListNode } from '../support/list'
import {
  logProblem, report, shouldLogLosses, type ErrorListener, type ReportSource, type WorkDescription
} from './report'

const OVERLOAD_LOG_INTERVAL = 1_000

/** The ways in which work that should run can fail to complete. */
export type Loss = 'failed' | 'timedOut' | 'abandoned' | 'dropped'

const lossMessages: Record<Loss, string | undefined> = {
  failed: 'deferred work failed',
  timedOut: 'deferred work timed out',
  abandoned: 'deferred work was abandoned',
  // Drops come by the thousand, so they share the one line a second about the overload.
  dropped: undefined
}

/** Something that `drainDeferred()` and a shutdown wait for. */
export interface Unfinished {
  /** Only for a delayed job, which cannot start before this time on the clock of `Date.now()`. */
  readonly dueAt?: number
  /** The shutdown has stopped waiting for it. */
  abandon (): void
}

type GiveUp = (loss: Loss, reason: Error) => void

/**
 * One app's limits and counters. It knows when no work is left, and it shares out the slots.
 * A slot is the permission for one request's work, or one job, to run. There are `concurrency` of them.
 */
export class Scheduler {
  readonly stats: DeferStats = {
    pending: 0, running: 0, completed: 0, failed: 0, timedOut: 0, skipped: 0, dropped: 0, abandoned: 0, rejected: 0
  }

  readonly #concurrency: number
  readonly #maxPending: number

  readonly #waitingForSlot = new List<() => void>()
  #isGivingOutSlots = false

  readonly #unfinished = new List<Unfinished>()
  readonly #setAside = new Set<GiveUp>()
  /** The requests that may still bring work: those with an open connection, and those awaited without one. */
  #connectedRequests = 0
  readonly #awaitedRequests = new Set<ReportSource>()
  readonly #idleWaiters: Array<{ waitsForRequests: boolean, resolve: () => void }> = []

  #closesAt = Infinity
  #isClosed = false
  #nextOverloadLog = 0

  constructor (concurrency = Infinity, maxPending = Infinity) {
    this.#concurrency = concurrency
    this.#maxPending = maxPending
  }

  // Slots

  /** Calls `start` when a slot is free, in a later turn of the event loop. It has to call `releaseSlot` in the end. */
  readonly requestSlot = batched<() => void>(nextTurn, (start) => {
    const isFirstInLine = this.#waitingForSlot.first === undefined
    if (isFirstInLine && this.#hasFreeSlot()) this.#giveSlot(start)
    else this.#waitingForSlot.push(start)
  })

  releaseSlot (): void {
    this.stats.running--
    if (this.#waitingForSlot.first !== undefined) this.#giveOutSlots()
  }

  /** After the close everything gets a slot, in which it can report itself as abandoned. */
  #hasFreeSlot (): boolean {
    return this.stats.running < this.#concurrency || this.#isClosed
  }

  #giveSlot (start: () => void): void {
    this.stats.running++
    start()
  }

  #giveOutSlots (): void {
    // Synchronous work releases its slot inside the loop below, which must not lead to recursion.
    if (this.#isGivingOutSlots) return
    this.#isGivingOutSlots = true

    const waiting = this.#waitingForSlot
    while (waiting.first !== undefined && this.#hasFreeSlot()) {
      const node = waiting.first
      waiting.remove(node)
      this.#giveSlot(node.value)
    }
    this.#isGivingOutSlots = false
  }

  // What is left to wait for

  /** Returns what `untrack` needs. */
  track (work: Unfinished): ListNode<Unfinished> {
    return this.#unfinished.push(work)
  }

  untrack (node: ListNode<Unfinished>): void {
    this.#unfinished.remove(node)
    this.#notifyIfIdle()
  }

  onRequestConnected (): void {
    this.#connectedRequests++
  }

  onRequestDisconnected (): void {
    this.#connectedRequests--
    this.#notifyIfIdle()
  }

  /** The requests without a connection that a shutdown waits for: they were injected, or their client has left. */
  get awaitedRequests (): ReadonlySet<ReportSource> {
    return this.#awaitedRequests
  }

  awaitOnClose (request: ReportSource): void {
    this.#awaitedRequests.add(request)
  }

  stopAwaitingOnClose (request: ReportSource): void {
    const awaited = this.#awaitedRequests
    if (awaited.size > 0 && awaited.delete(request)) this.#notifyIfIdle()
  }

  /**
   * Keeps work that nothing waits for, so that its loss can still be reported. `giveUp` is called at the close, or when
   * more than `maxPending` of its kind have piled up. Returns a function that stops keeping it.
   */
  keepAside (giveUp: GiveUp): () => void {
    this.#setAside.add(giveUp)
    if (this.#setAside.size > this.#maxPending) {
      const [giveUpOldest] = this.#setAside
      this.#setAside.delete(giveUpOldest!)
      giveUpOldest!('dropped', new Dropped())
    }
    return () => this.#setAside.delete(giveUp)
  }

  /** Resolves when no work is left. */
  waitForWork (): Promise<void> {
    return this.#waitUntilIdle(false)
  }

  /** Resolves when no work is left, and no request could bring more. */
  waitForWorkAndRequests (): Promise<void> {
    return this.#waitUntilIdle(true)
  }

  #waitUntilIdle (waitsForRequests: boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#idleWaiters.push({ waitsForRequests, resolve })
      this.#notifyIfIdle()
    })
  }

  #notifyIfIdle (): void {
    if (this.#idleWaiters.length === 0) return
    const hasWork = this.#unfinished.first !== undefined && !this.#isClosed
    if (hasWork) return

    const hasRequests = this.#connectedRequests + this.#awaitedRequests.size > 0 && !this.#isClosed
    for (const waiter of this.#idleWaiters.splice(0)) {
      if (waiter.waitsForRequests && hasRequests) this.#idleWaiters.push(waiter)
      else waiter.resolve()
    }
  }

  // Closing

  /** Once this is true, nothing starts any more. */
  get isClosed (): boolean {
    return this.#isClosed
  }

  /** Announces the time of `close`, and gives up at once on what cannot start before then. */
  willCloseAt (time: number): void {
    this.#closesAt = time
    for (const work of this.#unfinished.toArray()) {
      if (this.isTooLate(work.dueAt ?? 0)) work.abandon()
    }
  }

  /** Whether something that is due at this time would never start. */
  isTooLate (time: number): boolean {
    return this.#isClosed || time > this.#closesAt
  }

  /** Gives up on whatever is unfinished, now or later, and reports it. */
  close (): void {
    this.#isClosed = true
    for (const work of this.#unfinished.toArray()) work.abandon()
    for (const giveUp of this.#setAside) giveUp('abandoned', new Abandoned())
    this.#giveOutSlots()
    this.#notifyIfIdle()
  }

  // Losses and overload

  /** Counts and reports work that did not complete. */
  lose (
    loss: Loss, error: unknown, work: WorkDescription, source: ReportSource, onError: ErrorListener | undefined
  ): void {
    this.stats[loss]++
    if (loss === 'dropped' && shouldLogLosses(source, onError)) this.#logOverload(source, error, work)
    report(source, onError, error, work, lossMessages[loss])
  }

  /** Whether a new request or command that brings work has to be turned away. */
  mustReject (overflow: 'reject' | 'drop'): boolean {
    return overflow === 'reject' && this.stats.pending >= this.#maxPending
  }

  /** Whether the work of a request that has just ended, and so counts as pending already, has to be dropped. */
  mustDrop (overflow: 'reject' | 'drop'): boolean {
    return overflow === 'drop' && this.stats.pending > this.#maxPending
  }

  onRejected (source: ReportSource, error: Error): void {
    this.stats.rejected++
    this.#logOverload(source, error)
  }

  /** An overload affects every request, so it is logged at most once a second, with running totals. */
  #logOverload (source: ReportSource, err: unknown, work?: WorkDescription): void {
    const now = performance.now()
    if (now < this.#nextOverloadLog) return
    this.#nextOverloadLog = now + OVERLOAD_LOG_INTERVAL

    const { pending, dropped, rejected } = this.stats
    logProblem(source, 'warn', { err, ...work, pending, dropped, rejected }, 'deferred work is overloaded')
  }
}
