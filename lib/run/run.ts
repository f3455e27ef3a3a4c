import type { AsyncResource } from 'node:async_hooks'
import type { DeferContext, Outcome, TerminateHook } from '../../types/core'
import type { DeferredCallback } from '../deferred/callback'
import { Collection, type CollectionOwner, type Predicate } from '../deferred/collection'
import { contextOutside, currentTransactions, Transaction } from '../deferred/transaction'
import { nextMicrotask, nextTurn } from '../support/async'
import { Abandoned, Dropped, TooMany } from '../support/errors'
import type { Link } from '../support/list'
import { Call, labelOf, type Caller, type Continuation, type Task } from './call'
import { callSafely, report, type ErrorListener, type Source } from './report'
import type { Loss, Scheduler, SlotWaiter, Unfinished } from './scheduler'

export interface Settings {
  readonly always: boolean
  readonly timeout: number
  readonly maxCallbacks: number
  readonly overflow: 'reject' | 'drop'
  readonly inline: boolean
  readonly onError?: ErrorListener | undefined
  readonly waitUntil?: ((promise: Promise<void>) => unknown) | undefined
}

export interface RunSource extends Source {
  /** The Fastify scope or the worker that it belongs to, by which add-ons find their own state. */
  readonly scope?: object | undefined
  readonly statusCode?: number | undefined
  readonly transactionsBefore: number
  onDefer? (callback: DeferredCallback): void
  callHook? (hook: TerminateHook, context: DeferContext): unknown
}

/**
 * All that one request or command leaves to do: its callbacks, then its terminate hooks, then what those deferred.
 *
 *     idle -> waiting (for the outcome or a transaction) -> queued (for a slot) -> running -> idle
 *
 * A callback that is deferred late takes it round again.
 */
export class Run implements CollectionOwner, Caller, SlotWaiter, Unfinished {
  readonly scheduler: Scheduler
  readonly settings: Settings
  readonly source: RunSource
  callbacks: Collection = new Collection(this)
  /** The request was refused for overload, so it may add no work. */
  refused = false

  #state: 'idle' | 'waiting' | 'queued' | 'running' = 'idle'
  #outcome: Outcome | undefined
  #accepted = 0
  #hooks: TerminateHook[] | undefined
  #hookContext: AsyncResource | undefined
  #hooksBegun = false
  #durable: DeferredCallback[] | undefined
  #storing: Array<Promise<unknown>> | undefined
  /** Reasons to count as unfinished: one for any state but idle, and one for each `hold`. */
  #holds = 0
  #link: Link<Unfinished> | undefined
  #observers: Array<{ awaitsTransactions: boolean, resolve: () => void }> | undefined

  constructor (scheduler: Scheduler, settings: Settings, source: RunSource) {
    this.scheduler = scheduler
    this.settings = settings
    this.source = source
  }

  /** Callbacks that are invoked by hand, before any outcome, are told that all is well. */
  get outcome (): Outcome {
    return this.#outcome ?? { ok: true, statusCode: this.source.statusCode, aborted: false, error: undefined }
  }

  get hasOutcome (): boolean {
    return this.#outcome !== undefined
  }

  get isUnfinished (): boolean {
    return this.#holds > 0
  }

  get hasDurableJobs (): boolean {
    return this.#durable !== undefined
  }

  accept (callback: DeferredCallback): void {
    if (callback.job?.durable === true) {
      (this.#durable ??= []).push(callback)
      if (this.#outcome !== undefined) nextTurn().then(() => this.#handOverDurable(this.outcome.ok))
    } else if (++this.#accepted > this.settings.maxCallbacks) {
      throw new TooMany(this.settings.maxCallbacks)
    }
    callback.join(this.callbacks, this.settings.always, this.source.transactionsBefore)
    this.source.onDefer?.(callback)
    this.#wake()
  }

  onSkipped ({ job }: DeferredCallback): void {
    job?.onDiscarded?.()
    if (job?.durable !== true) this.scheduler.stats.skipped++
  }

  /** Adds terminate hooks, which run before those that it has already. */
  addHooks (hooks: readonly TerminateHook[]): void {
    if (hooks.length === 0) return
    this.#hooks = hooks.concat(this.#hooks ?? [])
    this.captureHookContext()
    this.#wake()
  }

  /** Has the hooks run in the present async context. */
  captureHookContext (): void {
    if (this.#hooks !== undefined) this.#hookContext = contextOutside(currentTransactions(this.source.transactionsBefore))
  }

  /** Lets the work run. A later call replaces the outcome for whatever has not started. */
  conclude (outcome: Outcome): void {
    if (this.#outcome === undefined && this.#holds > 0) this.scheduler.stats.pending++
    this.#outcome = outcome
    if (this.#state === 'waiting') this.#submit()
    else this.#handOverDurable(outcome.ok)
  }

  /** Stores the durable jobs that count under `ok`. Resolves to the first error, if any job could not be stored. */
  async storeJobs (ok: boolean): Promise<unknown> {
    this.#handOverDurable(ok)
    let failure
    for (const stored of this.#storing ?? []) {
      const error = await stored
      failure ??= error
      if (stored === this.#storing!.at(-1)) this.#handOverDurable(ok) // those dispatched meanwhile
    }
    return failure
  }

  async invoke (predicate: Predicate): Promise<void> {
    this.hold()
    try {
      let next
      // The caller may be inside the very transaction that a callback waits for, so that one stays where it is.
      while ((next = this.callbacks.take(true, true, predicate)) !== undefined && !(next instanceof Transaction)) {
        const task = next
        await new Promise<void>((resolve) => { if (this.#start(task, { resume: resolve })) resolve() })
      }
    } finally {
      this.unhold()
    }
  }

  /** Resolves when nothing is left to do or, without `awaitsTransactions`, when all that is left waits for a transaction. */
  finished (awaitsTransactions = true): Promise<void> {
    if (this.#holds === 0) return Promise.resolve()
    return new Promise((resolve) => (this.#observers ??= []).push({ awaitsTransactions, resolve }))
  }

  /** Keeps it unfinished, for a drain, a shutdown and the host, until `unhold`. */
  hold (): void {
    if (this.#holds++ > 0) return
    this.#link = this.scheduler.track(this)
    if (this.#outcome !== undefined) this.scheduler.stats.pending++
    const { waitUntil } = this.settings
    if (waitUntil !== undefined) callSafely(this.source, 'waitUntil', () => waitUntil(this.finished()))
  }

  unhold (): void {
    if (--this.#holds === 0) {
      if (this.#outcome !== undefined) this.scheduler.stats.pending--
      this.scheduler.untrack(this.#link!)
    }
    if (this.#observers !== undefined) this.#notify()
  }

  start (): void {
    if (this.#state !== 'queued') return this.scheduler.release() // it was abandoned in the queue
    this.#state = 'running'
    this.resume()
  }

  /** Runs tasks in its slot, until one has to be awaited. */
  resume (): void {
    let next
    while ((next = this.#next(!this.scheduler.closed)) !== undefined && !(next instanceof Transaction)) {
      if (!this.#start(next, this)) return
    }
    if (next === undefined) this.#rest()
    else this.#waitFor(next)
    this.scheduler.release()
  }

  abandon (): void {
    if (this.#state === 'waiting' || this.#state === 'queued') this.#giveUp('abandoned', new Abandoned())
  }

  lose (task: Task, loss: Loss, error: unknown): void {
    task.job?.onDiscarded?.()
    task.context.runInAsyncScope(() => this.scheduler.lose(loss, error, labelOf(task), this.source, this.settings.onError))
  }

  #wake (): void {
    if (this.#state !== 'idle') return
    this.#state = 'waiting'
    this.hold()
    // The callback is not in the list yet, and a chained `.always()` or `.name()` has still to come.
    if (this.#outcome !== undefined || this.scheduler.closed) nextMicrotask().then(() => this.#submitIfWaiting())
  }

  #submitIfWaiting (): void {
    if (this.#state === 'waiting') this.#submit()
  }

  #submit (): void {
    const { scheduler } = this
    if (scheduler.closed) return this.abandon()
    if (this.#durable !== undefined) {
      this.#handOverDurable(this.outcome.ok)
      // Stored jobs alone must not make a request wait for a slot.
      if (this.callbacks.peek() === undefined && this.#hooks === undefined) return this.#rest()
    }
    if (this.refused || (this.settings.overflow === 'drop' && scheduler.stats.pending > scheduler.maxPending)) return this.#giveUp('dropped', new Dropped())
    this.#state = 'queued'
    scheduler.acquire(this)
  }

  #next (waitsForTransactions: boolean): Task | Transaction | undefined {
    const callback = this.#hooksBegun ? undefined : this.callbacks.take(this.#outcome?.ok !== false, waitsForTransactions)
    if (callback !== undefined || this.#hooks === undefined) return callback
    const hook = this.#hooks.shift()!
    this.#hooksBegun = this.#hooks.length > 0
    if (!this.#hooksBegun) this.#hooks = undefined
    return { fn: (context) => this.source.callHook!(hook, context), hook, callbackName: hook.name || undefined, context: this.#hookContext! }
  }

  /** Returns true if the next task need not wait for this one. */
  #start (task: Task, continuation: Continuation): boolean {
    if (this.scheduler.closed) this.lose(task, 'abandoned', new Abandoned())
    else if (task.job !== undefined) this.#handOver(task)
    else return Call.start(task, this, continuation)
    return true
  }

  /** Durable jobs do not wait for their turn or for a slot. */
  #handOverDurable (ok: boolean): void {
    if (this.#durable === undefined || this.scheduler.closed) return
    this.#durable = this.#durable.filter((callback) => {
      if (callback.holder === undefined) return false
      if (!callback.counts(ok) || callback.openTransaction !== undefined) return true
      callback.holder = undefined
      this.#handOver(callback)
      return false
    })
  }

  #handOver (task: Task): void {
    this.hold()
    const handed = task.context.runInAsyncScope(() => (task.fn as () => Promise<unknown>)().then(() => this.unhold(), (error) => {
      report(this.source, this.settings.onError, error, labelOf(task), 'job could not be stored')
      this.unhold()
      return error
    }))
    if (task.job!.durable) (this.#storing ??= []).push(handed)
  }

  /** It gives up its slot meanwhile, because the transaction may depend on other work. */
  #waitFor (transaction: Transaction): void {
    this.#state = 'waiting'
    transaction.ended.then(() => this.#submitIfWaiting())
    this.#notify()
  }

  #giveUp (loss: Loss, reason: Error): void {
    this.#state = 'running'
    let task
    while ((task = this.#next(false)) !== undefined) this.lose(task as Task, loss, reason)
    this.#rest()
  }

  #rest (): void {
    this.#state = 'idle'
    this.unhold()
  }

  #notify (): void {
    if (this.#observers === undefined) return
    const isBlocked = this.#holds === 1 && this.#state === 'waiting'
    this.#observers = this.#observers.filter(({ awaitsTransactions, resolve }) => {
      const waits = this.#holds > 0 && (awaitsTransactions || !isBlocked)
      if (!waits) resolve()
      return waits
    })
  }
}
