import type { AsyncResource } from 'node:async_hooks'
import type { DeferContext, Outcome, TerminateHook } from '../../types/core'
import type { DeferredCallback } from '../deferred/callback'
import { Collection, type CollectionOwner, type Predicate } from '../deferred/collection'
import type { Owner } from '../deferred/owner'
import { Enclosure, type Transaction } from '../deferred/transaction'
import { nextMicrotask } from '../support/async'
import { Abandoned, Dropped, TooMany } from '../support/errors'
import type { Link } from '../support/list'
import { Call, labelOf, type Caller, type Continuation, type Task } from './call'
import { setAside } from './overdue'
import { callSafely, type ErrorListener, type Source } from './report'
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
  readonly owner: Owner
  onDefer? (): void
  callHook? (hook: TerminateHook, context: DeferContext): unknown
}

/** Has to do its part before the request or command may be called a success, as in a two-phase commit. */
export interface Participant {
  /** Resolves to an error if it could not. */
  prepare (ok: boolean): Promise<unknown>
  conclude (ok: boolean): void
}

const isTask = (next: Task | Transaction): next is Task => 'fn' in next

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
  participant: Participant | undefined = undefined

  private state: 'idle' | 'waiting' | 'queued' | 'running' = 'idle'
  private knownOutcome: Outcome | undefined = undefined
  private accepted = 0
  private hooks: TerminateHook[] | undefined = undefined
  private hookContext: AsyncResource | undefined
  private hooksBegun = false
  /** Reasons to count as unfinished: one for any state but idle, and one for each `hold`. */
  private holds = 0
  private link: Link<Unfinished> | undefined = undefined
  /** Bounds the wait for open transactions. */
  private timer: NodeJS.Timeout | undefined = undefined
  private observers: Array<{ awaitsTransactions: boolean, resolve: () => void }> | undefined = undefined

  constructor (scheduler: Scheduler, settings: Settings, source: RunSource) {
    this.scheduler = scheduler
    this.settings = settings
    this.source = source
  }

  /** Callbacks that are invoked by hand, before any outcome, are told that all is well. */
  get outcome (): Outcome {
    return this.knownOutcome ?? { ok: true, statusCode: this.source.statusCode, aborted: false, error: undefined }
  }

  get hasOutcome (): boolean {
    return this.knownOutcome !== undefined
  }

  get isUnfinished (): boolean {
    return this.holds > 0
  }

  accept (callback: DeferredCallback): void {
    if (++this.accepted > this.settings.maxCallbacks) throw new TooMany(this.settings.maxCallbacks)
    this.source.onDefer?.()
    this.join(callback)
  }

  /** Like `accept`, for work that is not done in this process, and so is outside its limits. */
  join (callback: DeferredCallback): void {
    callback.join(this.callbacks, this.settings.always, this.source.owner)
    this.wake()
  }

  /** An overdue callback's transactions have ended. */
  restore (callback: DeferredCallback): void {
    callback.state = 'waiting'
    this.callbacks.append(callback)
    this.wake()
  }

  onSkipped ({ delegate }: DeferredCallback): void {
    if (delegate === undefined) this.scheduler.stats.skipped++
    else delegate.onEnded?.('skipped')
  }

  onReplaced (callback: DeferredCallback): void {
    this.source.log.debug(labelOf(callback), 'a deferred callback was replaced by a later one with the same name')
  }

  /** Adds terminate hooks, which run before those that it has already. */
  addHooks (hooks: readonly TerminateHook[]): void {
    if (hooks.length === 0) return
    this.hooks = hooks.concat(this.hooks ?? [])
    this.captureHookContext()
    this.wake()
  }

  /** Has the hooks run in the present async context. */
  captureHookContext (): void {
    if (this.hooks !== undefined) this.hookContext = Enclosure.contextOutside(Enclosure.of(this.source.owner))
  }

  /** Lets the work run. A later call replaces the outcome for whatever has not started. */
  conclude (outcome: Outcome): void {
    if (this.knownOutcome === undefined && this.holds > 0) this.scheduler.stats.pending++
    this.knownOutcome = outcome
    this.participant?.conclude(outcome.ok)
    this.submitIfWaiting()
  }

  async invoke (predicate: Predicate): Promise<void> {
    this.hold()
    try {
      let next
      // The caller may be inside the very transaction that a callback waits for, so that one stays where it is.
      while ((next = this.callbacks.take(true, true, predicate)) !== undefined && isTask(next)) {
        const task = next
        await new Promise<void>((resolve) => { if (this.startTask(task, { resume: resolve })) resolve() })
      }
    } finally {
      this.unhold()
    }
  }

  /** Resolves when nothing is left to do or, without `awaitsTransactions`, when all that is left waits for a transaction. */
  finished (awaitsTransactions = true): Promise<void> {
    if (this.holds === 0) return Promise.resolve()
    return new Promise((resolve) => (this.observers ??= []).push({ awaitsTransactions, resolve }))
  }

  /** Keeps it unfinished, for a drain, a shutdown and the host, until `unhold`. */
  hold (): void {
    if (this.holds++ > 0) return
    this.link = this.scheduler.track(this)
    if (this.knownOutcome !== undefined) this.scheduler.stats.pending++
    const { waitUntil } = this.settings
    if (waitUntil !== undefined) callSafely(this.source, 'waitUntil', () => waitUntil(this.finished()))
  }

  unhold (): void {
    if (--this.holds === 0) {
      if (this.knownOutcome !== undefined) this.scheduler.stats.pending--
      this.scheduler.untrack(this.link!)
    }
    if (this.observers !== undefined) this.notify()
  }

  start (): void {
    if (this.state !== 'queued') return this.scheduler.release() // it was abandoned in the queue
    this.state = 'running'
    this.resume()
  }

  /** Runs tasks in its slot, until one has to be awaited. */
  resume (): void {
    let next
    while ((next = this.next(!this.scheduler.closed)) !== undefined && isTask(next)) {
      if (!this.startTask(next, this)) return
    }
    if (next === undefined) this.rest()
    else this.waitFor(next)
    this.scheduler.release()
  }

  abandon (): void {
    if (this.state === 'waiting' || this.state === 'queued') this.giveUp('abandoned', new Abandoned())
  }

  lose (task: Task, loss: Loss, error: unknown): void {
    task.delegate?.onEnded?.('lost')
    task.context.runInAsyncScope(() => this.scheduler.lose(loss, error, labelOf(task), this.source, this.settings.onError))
  }

  private wake (): void {
    if (this.state !== 'idle') return
    this.state = 'waiting'
    this.hold()
    // The callback is not in the list yet, and a chained `.always()` or `.name()` has still to come.
    if (this.knownOutcome !== undefined || this.scheduler.closed) nextMicrotask().then(() => this.submitIfWaiting())
  }

  private submitIfWaiting (): void {
    if (this.state === 'waiting') this.submit()
  }

  private submit (): void {
    const { scheduler } = this
    if (scheduler.closed) return this.abandon()
    if (this.hooks === undefined && this.callbacks.peek() === undefined) return this.rest()
    if (this.refused || (this.settings.overflow === 'drop' && scheduler.stats.pending > scheduler.maxPending)) return this.giveUp('dropped', new Dropped())
    this.state = 'queued'
    scheduler.acquire(this)
  }

  private next (waitsForTransactions: boolean): Task | Transaction | undefined {
    const callback = this.hooksBegun ? undefined : this.callbacks.take(this.knownOutcome?.ok !== false, waitsForTransactions)
    if (callback !== undefined || this.hooks === undefined) return callback
    const hook = this.hooks.shift()!
    this.hooksBegun = this.hooks.length > 0
    if (!this.hooksBegun) this.hooks = undefined
    return { fn: (context) => this.source.callHook!(hook, context), hook, reportedName: hook.name || undefined, context: this.hookContext! }
  }

  /** Returns true if the next task need not wait for this one. */
  private startTask (task: Task, continuation: Continuation): boolean {
    if (this.scheduler.closed) this.lose(task, 'abandoned', new Abandoned())
    else if (task.delegate !== undefined) task.delegate.start()
    else return Call.start(task, this, continuation)
    return true
  }

  /** It gives up its slot meanwhile, because the transaction may depend on other work. */
  private waitFor (transaction: Transaction): void {
    this.state = 'waiting'
    transaction.ended.then(() => this.submitIfWaiting())
    if (this.settings.timeout > 0) this.timer ??= setTimeout(() => this.stopWaiting(), this.settings.timeout)
    this.notify()
  }

  private stopWaiting (): void {
    const overdue = this.callbacks.takeOverdue(this.outcome.ok)
    this.timer = undefined
    overdue[0]?.context.runInAsyncScope(setAside, undefined, this, overdue)
    this.submitIfWaiting()
  }

  private giveUp (loss: Loss, reason: Error): void {
    this.state = 'running'
    let task
    while ((task = this.next(false)) !== undefined) this.lose(task as Task, loss, reason)
    this.rest()
  }

  private rest (): void {
    this.state = 'idle'
    if (this.timer !== undefined) clearTimeout(this.timer)
    this.timer = undefined
    this.unhold()
  }

  private notify (): void {
    if (this.observers === undefined) return
    const isBlocked = this.holds === 1 && this.state === 'waiting'
    this.observers = this.observers.filter(({ awaitsTransactions, resolve }) => {
      const waits = this.holds > 0 && (awaitsTransactions || !isBlocked)
      if (!waits) resolve()
      return waits
    })
  }
}
