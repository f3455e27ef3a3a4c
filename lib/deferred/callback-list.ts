import type { DeferredCallback } from './callback'
import type { Transaction } from './transaction'
import type { UnitOfWork } from './unit-of-work'

export type Predicate = (callback: DeferredCallback) => boolean

/** The callbacks of one request or command, in order. It says which is next, and runs nothing. */
export class CallbackList {
  readonly #onSkipped: (callback: DeferredCallback) => void
  /** A callback that no longer waits stays in here until `#head` passes it. So removing one takes no search. */
  #callbacks: DeferredCallback[] | undefined
  #head = 0
  #lastPosition = 0
  /** For each name, the callbacks that have had it. */
  #byName: Map<string, DeferredCallback[]> | undefined
  /**
   * The callbacks that have ever been overdue, which means that their transaction outlasted `timeout`.
   * Later callbacks do not wait for them, so only these can run out of order.
   */
  #overdue: DeferredCallback[] | undefined

  /** `onSkipped` is told of each callback that is skipped or replaced. */
  constructor (onSkipped: (callback: DeferredCallback) => void) {
    this.#onSkipped = onSkipped
  }

  get isEmpty (): boolean {
    return this.#firstWaiting() === undefined
  }

  add (callback: DeferredCallback, unitOfWork: UnitOfWork, alwaysByDefault: boolean): void {
    this.#lastPosition++
    callback.position = this.#lastPosition
    callback.onAdded(unitOfWork, alwaysByDefault, this.#onChange)
    this.#append(callback)
  }

  /** Lets a callback that was taken out wait again. */
  putBack (callback: DeferredCallback): void {
    callback.markWaitingAgain()
    this.#append(callback)
  }

  /** Cancels every callback that has this name and has not started. */
  forget (name: string): void {
    const candidates = [...this.#byName?.get(name) ?? [], ...this.#overdue ?? []]
    for (const callback of candidates) {
      if (callback.callbackName === name) callback.cancel()
    }
    this.#byName?.delete(name)
  }

  /** The callbacks that would run if the request succeeded now. */
  toArray (): DeferredCallback[] {
    const waiting = this.#allWaiting().filter((callback) => callback.shouldRun(true))
    const lastByName = new Map(waiting.map((callback) => [callback.callbackName, callback]))
    return waiting.filter((callback) => {
      return callback.callbackName === undefined || lastByName.get(callback.callbackName) === callback
    })
  }

  /**
   * Takes out the next callback that is to run, and skips those before it that are not.
   * If the next callback has to wait for a transaction, this returns that transaction instead.
   */
  takeNext (ok: boolean, predicate?: Predicate): DeferredCallback | Transaction | undefined {
    for (let first = this.#firstWaiting(); first !== undefined; first = this.#firstWaiting()) {
      const successor = this.#successorOf(first)
      const open = first.shouldRun(ok) ? (successor ?? first).openTransaction : undefined
      if (open !== undefined) return open
      if (this.#takeOrSkip(first, successor, ok, predicate)) return first
    }
  }

  /** Like `takeNext`, but does not wait for a transaction. It is for work that is about to be reported as lost. */
  takeNextAtOnce (ok: boolean): DeferredCallback | undefined {
    for (let first = this.#firstWaiting(); first !== undefined; first = this.#firstWaiting()) {
      if (this.#takeOrSkip(first, this.#successorOf(first), ok)) return first
    }
  }

  /** Takes out the callbacks that would run, were their transactions not still open. */
  takeOverdue (ok: boolean): DeferredCallback[] {
    const overdue = this.#allWaiting().filter((callback) => {
      return callback.shouldRun(ok) && callback.openTransaction !== undefined
    })
    for (const callback of overdue) callback.markOverdue()
    this.#overdue = [...this.#overdue ?? [], ...overdue]
    return overdue
  }

  /** Returns whether the callback is to run. */
  #takeOrSkip (
    callback: DeferredCallback,
    successor: DeferredCallback | undefined,
    ok: boolean,
    predicate?: Predicate
  ): boolean {
    if (successor !== undefined) callback.markReplaced()
    else if (!callback.shouldRun(ok) || predicate?.(callback) === false) callback.cancel()

    // The predicate may have cancelled it, too.
    if (callback.state !== 'waiting') return false
    callback.markTaken()
    if (this.#overdue !== undefined) replaceOvertaken(this.#overdue, callback)
    return true
  }

  /** A later callback with the same name, which replaces `first`. */
  #successorOf (first: DeferredCallback): DeferredCallback | undefined {
    const name = first.callbackName
    if (name === undefined) return
    return lastThatReplaces(first, this.#byName!.get(name)!)
  }

  #firstWaiting (): DeferredCallback | undefined {
    const callbacks = this.#callbacks
    if (callbacks === undefined) return
    for (; this.#head < callbacks.length; this.#head++) {
      const callback = callbacks[this.#head]!
      if (callback.state === 'waiting') return callback
    }

    // None is left, so the finished ones can be collected.
    this.#callbacks = undefined
    this.#byName = undefined
    this.#head = 0
  }

  #allWaiting (): DeferredCallback[] {
    // A callback that was put back before the head had passed it is in the list twice.
    const remaining = new Set(this.#callbacks?.slice(this.#head))
    return [...remaining].filter((callback) => callback.state === 'waiting')
  }

  #append (callback: DeferredCallback): void {
    if (this.#callbacks === undefined) this.#callbacks = [callback]
    else this.#callbacks.push(callback)
    this.#indexName(callback)
  }

  #indexName (callback: DeferredCallback): void {
    const name = callback.callbackName
    if (name === undefined) return
    this.#byName ??= new Map()
    const namesakes = this.#byName.get(name)
    if (namesakes === undefined) this.#byName.set(name, [callback])
    else namesakes.push(callback)
  }

  readonly #onChange = (callback: DeferredCallback): void => {
    const wasRenamed = callback.state === 'waiting'
    if (wasRenamed) this.#indexName(callback)
    else this.#onSkipped(callback)
  }
}

/**
 * As in Laravel, a namesake replaces `first` even if only `first` is `always`.
 * One whose transaction has failed replaces nothing.
 */
function lastThatReplaces (first: DeferredCallback, candidates: DeferredCallback[]): DeferredCallback | undefined {
  return candidates.findLast((other) => {
    return other.state === 'waiting' && isLaterNamesake(other, first) && other.shouldRun(true)
  })
}

/** `taken` is about to run. It replaces each overdue callback that has its name and was deferred before it. */
function replaceOvertaken (overdue: DeferredCallback[], taken: DeferredCallback): void {
  for (const callback of overdue) {
    const isStillToRun = callback.state === 'overdue' || callback.state === 'waiting'
    if (isStillToRun && isLaterNamesake(taken, callback)) callback.markReplaced()
  }
}

/** Whether `callback` has the same name as `other`, and was deferred after it. */
function isLaterNamesake (callback: DeferredCallback, other: DeferredCallback): boolean {
  const name = callback.callbackName
  return name !== undefined && name === other.callbackName && callback.position > other.position
}
