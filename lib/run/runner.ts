import type { AsyncResource } from 'node:async_hooks'
import type { DeferContext, Outcome, TerminateHook } from '../../types/core'
import type { DeferredCallback } from '../deferred/callback'
import { CallbackList, type Predicate } from '../deferred/callback-list'
import { asyncContextOutside, EnclosingTransactions } from '../deferred/enclosing-transactions'
import { Transaction } from '../deferred/transaction'
import type { UnitOfWork } from '../deferred/unit-of-work'
import { nextMicrotask } from '../support/async'
import { Abandoned, Dropped, TooMany } from '../support/errors'
import type { ListNode } from '../support/list'
import { Invocation } from './invocation'
import { setAside } from './overdue'
import { callSafely, type ErrorListener, type ReportSource } from './report'
import type { Loss, Scheduler, Unfinished } from './scheduler'
import { describeTask, reportLoss, type Task, type TaskEnvironment } from './task'

export interface RunnerSettings {
  readonly always: boolean
  readonly timeout: number
  readonly maxCallbacks: number
  readonly overflow: 'reject' | 'drop'
  readonly inline: boolean
  readonly onError?: ErrorListener | undefined
  readonly waitUntil?: ((promise: Promise<void>) => unknown) | undefined
}

/** The request or command whose work a runner does. Only a request has the optional members, except `scope`. */
export interface WorkSource extends ReportSource {
  readonly unitOfWork: UnitOfWork
  /** The Fastify scope or the worker that it belongs to. `dispatch` finds its queue by this. */
  readonly scope?: object | undefined
  readonly statusCode?: number | undefined
  /** It has left work for this process. */
  onDefer? (): void
  callTerminateHook? (hook: TerminateHook, context: DeferContext): unknown
}

/** The jobs of a request or command that have to be stored before it may be called a success. */
export interface DurableJobs {
  /** Stores those that should run under `ok`. Resolves to an error if one could not be stored. */
  store (ok: boolean): Promise<unknown>
  onOutcome (ok: boolean): void
}

/**
 * - `idle`: it has nothing to run.
 * - `waiting`: it has work, which waits for the outcome or for a transaction.
 * - `queued`: it waits for a slot.
 * - `running`: it has a slot, and runs one task after another.
 * - `giving up`: it reports its tasks as lost, for an overload or a shutdown.
 *
 * A callback that is deferred late takes an idle runner through these again.
 */
type RunnerPhase = 'idle' | 'waiting' | 'queued' | 'running' | 'giving up'

/** Runs all that one request or command leaves to do: its callbacks, its terminate hooks, and what those defer. */
export class Runner implements TaskEnvironment, Unfinished {
  readonly scheduler: Scheduler
  readonly settings: RunnerSettings
  readonly source: WorkSource
  readonly callbacks = new CallbackList((callback) => this.#onSkipped(callback))
  /** Only if it has dispatched a job to a queue with a `connection`. */
  durableJobs: DurableJobs | undefined

  readonly #goOn = this.#runTasks.bind(this)
  #phase: RunnerPhase = 'idle'
  #outcome: Outcome | undefined
  #callbacksAdded = 0
  #dropsAllWork = false
  #transactionTimer: NodeJS.Timeout | undefined

  /** The terminate hooks that have not started. */
  #hooks: TerminateHook[] | undefined
  #hooksAsyncContext: AsyncResource | undefined
  #isAmidHooks = false

  #refs = 0
  #tracked: ListNode<Unfinished> | undefined
  #finishWaiters: Array<{ waitsForTransactions: boolean, resolve: () => void }> | undefined

  constructor (scheduler: Scheduler, settings: RunnerSettings, source: WorkSource) {
    this.scheduler = scheduler
    this.settings = settings
    this.source = source
  }

  // Adding work

  addCallback (callback: DeferredCallback): void {
    const { maxCallbacks } = this.settings
    this.#callbacksAdded++
    if (this.#callbacksAdded > maxCallbacks) throw new TooMany(maxCallbacks)
    this.source.onDefer?.()
    this.addUncounted(callback)
  }

  /** For a callback that keeps a job's place, and so does not count against `maxCallbacks`. */
  addUncounted (callback: DeferredCallback): void {
    this.callbacks.add(callback, this.source.unitOfWork, this.settings.always)
    this.#onWorkAdded()
  }

  /** Lets a callback that was taken out wait for its turn again. */
  putBack (callback: DeferredCallback): void {
    this.callbacks.putBack(callback)
    this.#onWorkAdded()
  }

  /** These run before the terminate hooks that were added earlier. */
  addTerminateHooks (hooks: readonly TerminateHook[]): void {
    if (hooks.length === 0) return
    this.#hooks = hooks.concat(this.#hooks ?? [])
    this.captureAsyncContextForHooks()
    this.#onWorkAdded()
  }

  /** The terminate hooks will run in the async context of the last call of this. */
  captureAsyncContextForHooks (): void {
    if (this.#hooks === undefined) return
    this.#hooksAsyncContext = asyncContextOutside(EnclosingTransactions.of(this.source.unitOfWork))
  }

  /** The request was refused for overload. Whatever its hooks still defer is dropped and reported. */
  dropAllWork (): void {
    this.#dropsAllWork = true
  }

  #onWorkAdded (): void {
    if (this.#phase !== 'idle') return
    this.#phase = 'waiting'
    this.ref()

    const isLate = this.#outcome !== undefined || this.scheduler.isClosed
    if (isLate) this.#startLateWork()
  }

  /** No outcome will come to start it. The microtask gives a chained `.always()` or `.name()` its chance. */
  #startLateWork (): void {
    nextMicrotask().then(() => this.#requestSlot())
  }

  #onSkipped (callback: DeferredCallback): void {
    if (callback.state === 'replaced') {
      const message = 'a deferred callback was replaced by a later one with the same name'
      this.source.log.debug(describeTask(callback), message)
    }
    if (callback.jobHooks === undefined) this.scheduler.stats.skipped++
    else callback.jobHooks.onEnded?.('skipped')
  }

  // Running it

  /** Callbacks that are invoked by hand, before there is an outcome, are told that all is well. */
  get outcome (): Outcome {
    return this.#outcome ?? { ok: true, statusCode: this.source.statusCode, aborted: false, error: undefined }
  }

  get hasOutcome (): boolean {
    return this.#outcome !== undefined
  }

  /** Lets the work run. A later call replaces the outcome for whatever has not started. */
  setOutcome (outcome: Outcome): void {
    const becomesPending = this.#outcome === undefined && this.isUnfinished
    if (becomesPending) this.scheduler.stats.pending++
    this.#outcome = outcome
    this.durableJobs?.onOutcome(outcome.ok)
    this.#requestSlot()
  }

  #requestSlot (): void {
    if (this.#phase !== 'waiting') return
    const { scheduler } = this

    if (scheduler.isClosed) {
      this.abandon()
    } else if (this.#hooks === undefined && this.callbacks.isEmpty) {
      this.#becomeIdle()
    } else if (this.#dropsAllWork || scheduler.mustDrop(this.settings.overflow)) {
      this.#loseAll('dropped', new Dropped())
    } else {
      this.#phase = 'queued'
      scheduler.requestSlot(this.#goOn)
    }
  }

  /** Runs tasks until one has to be awaited. It is called with the slot, and again when that task has ended. */
  #runTasks (): void {
    if (this.#phase === 'queued') this.#phase = 'running'
    // Otherwise it was abandoned while it waited for the slot.
    if (this.#phase !== 'running') return this.scheduler.releaseSlot()

    let next = this.#takeNextTask()
    while (next !== undefined && !(next instanceof Transaction)) {
      const hasEnded = this.#startTask(next, this.#goOn)
      if (!hasEnded) return
      next = this.#takeNextTask()
    }

    if (next === undefined) this.#becomeIdle()
    else this.#waitForTransaction(next)
    this.scheduler.releaseSlot()
  }

  /** The callbacks come first, and then the terminate hooks. What a hook defers waits until all the hooks have run. */
  #takeNextTask (): Task | Transaction | undefined {
    if (this.#isAmidHooks) return this.#takeNextHook()
    const ok = this.#outcome?.ok !== false
    // A task that will only be reported as lost need not wait for its transaction.
    const willBeLost = this.#phase === 'giving up' || this.scheduler.isClosed
    const callback = willBeLost ? this.callbacks.takeNextAtOnce(ok) : this.callbacks.takeNext(ok)
    return callback ?? this.#takeNextHook()
  }

  #takeNextHook (): Task | undefined {
    if (this.#hooks === undefined) return
    const hook = this.#hooks.shift()!
    this.#isAmidHooks = this.#hooks.length > 0
    if (!this.#isAmidHooks) this.#hooks = undefined

    return {
      fn: (context) => this.source.callTerminateHook!(hook, context),
      hook,
      reportedName: hook.name || undefined,
      asyncContext: this.#hooksAsyncContext!
    }
  }

  /** Returns true if the next task need not wait for this one. Otherwise `onEnded` is called when it may start. */
  #startTask (task: Task, onEnded: () => void): boolean {
    if (this.scheduler.isClosed) reportLoss(task, 'abandoned', new Abandoned(), this)
    else if (task.jobHooks !== undefined) task.jobHooks.start()
    else return Invocation.start(task, this, onEnded)
    return true
  }

  #becomeIdle (): void {
    this.#phase = 'idle'
    if (this.#transactionTimer !== undefined) clearTimeout(this.#transactionTimer)
    this.#transactionTimer = undefined
    this.unref()
  }

  /** For `collection.invoke()`, which waits neither for the outcome nor for a slot. */
  async invokeNow (predicate: Predicate): Promise<void> {
    this.ref()
    try {
      for (;;) {
        const next = this.callbacks.takeNext(true, predicate)
        // The caller may be inside the very transaction that a callback waits for, so that callback stays in the list.
        if (next === undefined || next instanceof Transaction) return
        await new Promise<void>((resolve) => {
          const hasEnded = this.#startTask(next, resolve)
          if (hasEnded) resolve()
        })
      }
    } finally {
      this.unref()
    }
  }

  // When the next callback waits for a transaction

  /** The runner has no slot meanwhile, because the transaction may depend on other work. */
  #waitForTransaction (transaction: Transaction): void {
    this.#phase = 'waiting'
    transaction.ended.then(() => this.#requestSlot())
    const { timeout } = this.settings
    if (timeout > 0) this.#transactionTimer ??= setTimeout(() => this.#goOnWithoutOverdue(), timeout)
    this.#notifyFinishWaiters()
  }

  #goOnWithoutOverdue (): void {
    this.#transactionTimer = undefined
    const overdue = this.callbacks.takeOverdue(this.outcome.ok)
    if (overdue.length > 0) {
      // So the warning is logged in the request's async context, and joins its trace.
      overdue[0]!.asyncContext.runInAsyncScope(() => setAside(overdue, this, (callback) => this.putBack(callback)))
    }
    this.#requestSlot()
  }

  // When the work cannot run

  /** A shutdown has stopped waiting. A task that is running is abandoned by its own `Invocation`. */
  abandon (): void {
    if (this.#phase === 'waiting' || this.#phase === 'queued') this.#loseAll('abandoned', new Abandoned())
  }

  #loseAll (loss: Loss, reason: Error): void {
    // Whatever `onError` defers meanwhile is lost in the same loop.
    this.#phase = 'giving up'
    for (let task = this.#takeNextTask(); task !== undefined; task = this.#takeNextTask()) {
      reportLoss(task as Task, loss, reason, this)
    }
    this.#becomeIdle()
  }

  // Waiting for the runner

  get isUnfinished (): boolean {
    return this.#refs > 0
  }

  /**
   * Has `drainDeferred()`, a shutdown and a serverless host wait for this runner, until `unref`.
   * The runner has one ref of its own whenever it is not idle.
   */
  ref (): void {
    this.#refs++
    if (this.#refs > 1) return

    this.#tracked = this.scheduler.track(this)
    if (this.#outcome !== undefined) this.scheduler.stats.pending++
    if (this.settings.waitUntil !== undefined) this.#askHostToWait(this.settings.waitUntil)
  }

  #askHostToWait (waitUntil: (promise: Promise<void>) => unknown): void {
    callSafely(this.source, 'waitUntil', () => waitUntil(this.finished()))
  }

  unref (): void {
    this.#refs--
    if (this.#refs === 0) {
      if (this.#outcome !== undefined) this.scheduler.stats.pending--
      this.scheduler.untrack(this.#tracked!)
    }
    this.#notifyFinishWaiters()
  }

  /** Resolves when nothing is left to do. */
  finished (): Promise<void> {
    return this.#waitUntilFinished(true)
  }

  /** Also resolves when all that is left waits for a transaction. */
  finishedOrBlocked (): Promise<void> {
    return this.#waitUntilFinished(false)
  }

  #waitUntilFinished (waitsForTransactions: boolean): Promise<void> {
    if (!this.isUnfinished) return Promise.resolve()
    return new Promise((resolve) => {
      this.#finishWaiters ??= []
      this.#finishWaiters.push({ waitsForTransactions, resolve })
    })
  }

  #notifyFinishWaiters (): void {
    if (this.#finishWaiters === undefined) return
    const isBlocked = this.#phase === 'waiting' && this.#refs === 1
    for (const waiter of this.#finishWaiters.splice(0)) {
      const keepsWaiting = this.isUnfinished && (waiter.waitsForTransactions || !isBlocked)
      if (keepsWaiting) this.#finishWaiters.push(waiter)
      else waiter.resolve()
    }
  }
}
