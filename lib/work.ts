import type { Outcome } from '../types/core'
import { Call, type Continuation, type Task } from './call'
import type { DeferredCallback } from './callback'
import { DeferredCallbackCollection } from './collection'
import { Abandoned, Dropped, TooMany } from './errors'
import type { Link } from './list'
import { callSafely } from './report'
import type { Abandonable } from './runner'
import { Supervisor, type Loss } from './supervisor'

export interface Hooks {
  readonly length: number
  taskAt (index: number): Task
}

const everyCallback = (): boolean => true
const onlyAlways = (callback: DeferredCallback): boolean => callback.isAlways

/**
 * Everything that one request or command leaves to do.
 *
 *     idle -> waiting (for the outcome) -> active (for a slot, then running) -> idle
 *
 * A callback that is deferred late takes it round again.
 */
export class Work extends Supervisor implements Continuation, Abandonable {
  readonly callbacks: DeferredCallbackCollection = new DeferredCallbackCollection(this)
  /** The request was refused for overload, so it may add no work. */
  refused = false

  #state: 'idle' | 'waiting' | 'active' = 'idle'
  #outcome: Outcome | undefined
  #accepted = 0
  #hooks: Hooks | undefined
  #hooksTaken = 0
  /** Reasons to count as unfinished: one for any state but idle, and one for each `hold`. */
  #holds = 0
  #link: Link<Abandonable> | undefined
  #onFinished: Array<() => void> | undefined

  override get outcome (): Outcome {
    return this.#outcome ?? super.outcome
  }

  get isUnfinished (): boolean {
    return this.#holds > 0
  }

  override admit (): void {
    if (this.#accepted >= this.settings.maxCallbacks) throw new TooMany(this.settings.maxCallbacks)
    this.#accepted++
    this.origin.onDefer?.()
  }

  override wake (): void {
    if (this.#state !== 'idle') return
    this.#state = 'waiting'
    this.hold()
    if (this.#outcome !== undefined || this.runner.closed) this.#submit()
  }

  override invoke (next: () => Task | undefined): Promise<void> {
    this.hold()
    return super.invoke(next).finally(() => this.unhold())
  }

  setHooks (hooks: Hooks): void {
    this.#hooks = hooks
    this.wake()
  }

  /** Lets the work run. A later call replaces the outcome for whatever has not started. */
  conclude (outcome: Outcome): void {
    if (this.#outcome === undefined && this.#holds > 0) this.runner.stats.pending++
    this.#outcome = outcome
    if (this.#state === 'waiting') this.#submit()
  }

  /** Resolves when nothing is left to do. */
  finished (): Promise<void> {
    if (this.#holds === 0) return Promise.resolve()
    return new Promise((resolve) => (this.#onFinished ??= []).push(resolve))
  }

  /** Keeps the work unfinished, for a drain, a shutdown and the host, until `unhold`. */
  hold (): void {
    if (this.#holds++ > 0) return
    this.#link = this.runner.workBegan(this)
    if (this.#outcome !== undefined) this.runner.stats.pending++
    const { waitUntil } = this.settings
    if (waitUntil !== undefined) callSafely(this.origin.log, 'waitUntil', () => waitUntil(this.finished()))
  }

  unhold (): void {
    if (--this.#holds > 0) return
    if (this.#outcome !== undefined) this.runner.stats.pending--
    this.#onFinished?.splice(0).forEach((resolve) => resolve())
    this.runner.workEnded(this.#link!)
  }

  /** Runs tasks in the slot that the runner granted, until one has to be awaited. */
  resume (): void {
    if (this.runner.closed) this.#discard('abandoned', Abandoned)
    let task
    while ((task = this.#next()) !== undefined) {
      if (task.detached) this.#detach(task)
      else if (!new Call(task, this, this).start()) return
    }
    this.#rest()
    this.runner.release()
  }

  abandon (): void {
    if (this.#state === 'waiting') this.#giveUp('abandoned', Abandoned)
  }

  #submit (): void {
    const { runner } = this
    this.#state = 'active'
    // Giving up waits for a microtask, so that a chained `.always()` or `.name()` counts.
    if (runner.closed) {
      queueMicrotask(() => this.#giveUp('abandoned', Abandoned))
    } else if (this.refused || (this.settings.overflow === 'drop' && runner.stats.pending > runner.maxPending)) {
      queueMicrotask(() => this.#giveUp('dropped', Dropped))
    } else {
      runner.acquire(this)
    }
  }

  /** Callbacks come first, then all the hooks, then whatever the hooks deferred. */
  #next (): Task | undefined {
    const hooksLeft = (this.#hooks?.length ?? 0) - this.#hooksTaken
    if (this.#hooksTaken === 0 || hooksLeft === 0) {
      const callback = this.callbacks.take(this.#outcome?.ok === false ? onlyAlways : everyCallback)
      if (callback !== undefined) return callback.task
    }
    return hooksLeft > 0 ? this.#hooks!.taskAt(this.#hooksTaken++) : undefined
  }

  #detach (task: Task): void {
    this.hold()
    this.call(task).then(() => this.unhold())
  }

  #discard (loss: Loss, Reason: new () => Error): void {
    let task, reason
    while ((task = this.#next()) !== undefined) this.lose(task, loss, reason ??= new Reason())
  }

  #giveUp (loss: Loss, Reason: new () => Error): void {
    this.#discard(loss, Reason)
    this.#rest()
  }

  #rest (): void {
    this.#state = 'idle'
    this.unhold()
  }
}
