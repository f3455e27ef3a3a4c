import type * as types from '../../types/core'
import { InvalidArgument } from '../support/errors'
import * as is from '../support/validate'
import { DeferredCallback, type CallbackHolder } from './callback'
import type { Transaction } from './transaction'

export type Predicate = (callback: DeferredCallback) => boolean

/** Whoever runs a collection's callbacks. */
export interface CollectionOwner {
  /** Joins a new callback to the collection, or throws to refuse it. */
  accept (callback: DeferredCallback): void
  onSkipped (callback: DeferredCallback): void
  onReplaced (callback: DeferredCallback): void
  invoke (predicate: Predicate): Promise<void>
}

/** A list of callbacks with names. It says which is next, and runs nothing. */
export class Collection implements types.DeferredCallbackCollection, CallbackHolder {
  readonly #owner: CollectionOwner
  /** A callback that stops waiting stays in the list until the head passes it, so removal is O(1). */
  #list: DeferredCallback[] | undefined
  #head = 0
  #overdue: DeferredCallback[] | undefined
  /** The callbacks that have had each name. */
  #names: Map<string, DeferredCallback[]> | undefined

  constructor (owner: CollectionOwner) {
    this.#owner = owner
  }

  get size (): number {
    return [...this].length
  }

  add (fn: types.DeferredWork, options?: types.CallbackOptions | string | null, always?: boolean): DeferredCallback {
    return this.push(new DeferredCallback(fn, options, always))
  }

  forget (name: string): void {
    is.checkArgument('forget()', name, is.string)
    for (const callback of [...this.#names?.get(name) ?? [], ...this.#overdue ?? []]) if (callback.callbackName === name) callback.cancel()
    this.#names?.delete(name)
  }

  first (): DeferredCallback | undefined {
    const [first] = this
    return first
  }

  * [Symbol.iterator] (): Iterator<DeferredCallback> {
    const waiting = this.#list?.slice(this.#head).filter((callback) => callback.state === 'waiting' && callback.counts(true)) ?? []
    const last = new Map(waiting.map((callback) => [callback.callbackName, callback]))
    yield * waiting.filter((callback) => callback.callbackName === undefined || last.get(callback.callbackName) === callback)
  }

  invoke (): Promise<void> {
    return this.invokeWhen(() => true)
  }

  invokeWhen (predicate: Predicate): Promise<void> {
    is.checkArgument('invokeWhen()', predicate, is.func)
    return this.#owner.invoke((callback) => {
      const answer: unknown = predicate(callback)
      if (typeof answer !== 'function') return Boolean(answer)
      throw new InvalidArgument('The predicate of invokeWhen() returned a function, which would let every callback run. Read callback.isAlways; callback.always is the method that sets it.')
    })
  }

  push (callback: DeferredCallback): DeferredCallback {
    this.#owner.accept(callback)
    return this.append(callback)
  }

  /** Adds a callback that has been joined to this collection. */
  append (callback: DeferredCallback): DeferredCallback {
    if (this.#list === undefined) this.#list = [callback]
    else this.#list.push(callback)
    if (callback.callbackName !== undefined) this.indexName(callback)
    return callback
  }

  /** The first callback that still waits, whether or not it is to run. */
  peek (): DeferredCallback | undefined {
    const list = this.#list
    if (list === undefined) return
    for (; this.#head < list.length; this.#head++) if (list[this.#head]!.state === 'waiting') return list[this.#head]
    this.#list = this.#names = undefined
    this.#head = 0
  }

  /**
   * Removes and returns the next callback to run, and skips those before it that are not to.
   * If that turns on an open transaction, it returns the transaction instead, unless `waits` is false.
   */
  take (ok: boolean, waits: boolean, predicate?: Predicate): DeferredCallback | Transaction | undefined {
    let callback
    while ((callback = this.peek()) !== undefined) {
      const counts = callback.counts(ok)
      const successor = this.#names === undefined ? undefined : this.#successorOf(callback)
      const open = waits && counts ? (successor ?? callback).openTransaction : undefined
      if (open !== undefined) return open
      if (successor !== undefined) this.#owner.onReplaced(callback)
      if (successor !== undefined || !counts || predicate?.(callback) === false) {
        callback.cancel()
      } else if (callback.state === 'waiting') { // unless the predicate cancelled it
        callback.state = 'taken'
        return callback
      }
    }
  }

  /** Takes out and returns the callbacks that would run under `ok`, were their transactions not still open. */
  takeOverdue (ok: boolean): DeferredCallback[] {
    const overdue = this.#list?.filter((callback) => callback.state === 'waiting' && callback.counts(ok) && callback.openTransaction !== undefined) ?? []
    for (const callback of overdue) callback.state = 'overdue'
    this.#overdue = [...this.#overdue ?? [], ...overdue]
    return overdue
  }

  onSkipped (callback: DeferredCallback): void {
    this.#owner.onSkipped(callback)
  }

  indexName (callback: DeferredCallback): void {
    const name = callback.callbackName!
    const namesakes = (this.#names ??= new Map()).get(name)
    if (namesakes === undefined) this.#names.set(name, [callback])
    else namesakes.push(callback)
  }

  /** A namesake that replaces the first callback. One whose transaction has failed replaces nothing. */
  #successorOf (first: DeferredCallback): DeferredCallback | undefined {
    const name = first.callbackName
    if (name === undefined) return
    return this.#names!.get(name)!.findLast((other) => other !== first && other.state === 'waiting' && other.callbackName === name && other.counts(true))
  }
}
