import type { CallbackOptions, DeferredFunction } from '../types/core'
import { DeferredCallback } from './callback'
import { Supervisor } from './supervisor'
import * as is from './validate'

/** The callbacks that wait to run, in order. It knows nothing of HTTP. */
export class DeferredCallbackCollection implements Iterable<DeferredCallback> {
  readonly #supervisor: Supervisor
  /** A callback that stops waiting stays in the list until the head passes it, so removal is O(1). */
  #list: DeferredCallback[] | undefined
  #head = 0
  #unnamed = 0
  #named: Map<string, Set<DeferredCallback>> | undefined

  /** @internal */
  constructor (supervisor = Supervisor.standalone()) {
    this.#supervisor = supervisor
  }

  /** The number of waiting callbacks. Those that share a name count as one. */
  get size (): number {
    return this.#unnamed + (this.#named?.size ?? 0)
  }

  add (fn: DeferredFunction, options?: CallbackOptions): DeferredCallback
  add (fn: DeferredFunction, name: string | null | undefined, always?: boolean): DeferredCallback
  add (fn: DeferredFunction, options?: CallbackOptions | string | null, always?: boolean): DeferredCallback {
    return this.push(new DeferredCallback(fn, options, always))
  }

  /** Stops every waiting callback with this name. */
  forget (name: string): void {
    is.checkArgument('forget()', name, is.string)
    for (const callback of this.#named?.get(name) ?? []) this.skip(callback)
  }

  first (): DeferredCallback | undefined {
    const [first] = this
    return first
  }

  * [Symbol.iterator] (): Iterator<DeferredCallback> {
    const waiting = this.#list?.filter((callback) => callback.collection === this) ?? []
    const last = new Map(waiting.map((callback) => [callback.callbackName, callback]))
    yield * waiting.filter((callback) => callback.callbackName === undefined || last.get(callback.callbackName) === callback)
  }

  /** Runs every callback, in order, and leaves the collection empty. Failures are reported, not thrown. */
  invoke (): Promise<void> {
    return this.invokeWhen(() => true)
  }

  /** Like `invoke`, but discards the callbacks that `predicate` turns down. */
  invokeWhen (predicate: (callback: DeferredCallback) => boolean): Promise<void> {
    is.checkArgument('invokeWhen()', predicate, is.func)
    return this.#supervisor.invoke(() => this.take(predicate)?.task)
  }

  /** @internal */
  push (callback: DeferredCallback): DeferredCallback {
    this.#supervisor.admit()
    callback.alwaysByDefault = this.#supervisor.settings.always
    callback.collection = this
    if (this.#list === undefined) this.#list = [callback]
    else this.#list.push(callback)
    this.index(callback)
    this.#supervisor.wake()
    return callback
  }

  /** @internal Removes and returns the next callback to run, skipping those that are replaced or turned down. */
  take (predicate: (callback: DeferredCallback) => boolean): DeferredCallback | undefined {
    let callback
    while ((callback = this.#list?.[this.#head]) !== undefined) {
      if (callback.collection !== this) {
        this.#head++
      } else if (this.#isReplaced(callback) || !predicate(callback)) {
        callback.cancel()
      } else if (callback.collection === this) { // unless the predicate cancelled it
        this.#remove(callback)
        return callback
      }
    }
    this.#list = undefined
    this.#head = 0
  }

  /** @internal */
  skip (callback: DeferredCallback): void {
    this.#remove(callback)
    this.#supervisor.runner.stats.skipped++
  }

  /** @internal */
  index (callback: DeferredCallback): void {
    const name = callback.callbackName
    if (name === undefined) {
      this.#unnamed++
      return
    }
    const named = this.#named ??= new Map()
    named.set(name, (named.get(name) ?? new Set()).add(callback))
  }

  /** @internal */
  unindex (callback: DeferredCallback): void {
    const name = callback.callbackName
    if (name === undefined) {
      this.#unnamed--
      return
    }
    const namesakes = this.#named!.get(name)!
    namesakes.delete(callback)
    if (namesakes.size === 0) this.#named!.delete(name)
  }

  #remove (callback: DeferredCallback): void {
    this.unindex(callback)
    callback.collection = undefined
  }

  /** Any namesake of the callback at the head comes after it. */
  #isReplaced ({ callbackName }: DeferredCallback): boolean {
    return callbackName !== undefined && this.#named!.get(callbackName)!.size > 1
  }
}
