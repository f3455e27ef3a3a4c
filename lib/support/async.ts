import { AsyncResource } from 'node:async_hooks'
import { scheduler } from 'node:timers/promises'

/** Node runs a timer with a longer delay after 1 ms. */
export const MAX_DELAY = 2 ** 31 - 1

const resolved = Promise.resolve()
const nobody = new AsyncResource('fastify-defer')

// Fake timers replace `setImmediate` and `queueMicrotask`, perhaps before this file is loaded. These two are beyond them.
export const nextTurn: () => Promise<void> = scheduler.yield.bind(scheduler)
export const nextMicrotask = (): Promise<void> => resolved

export function noop (): void {}

export function isThenable (value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function'
}

/** Stays synchronous unless `value` is a promise. */
export function when<Value> (value: Value | PromiseLike<Value>, use: (value: Value) => unknown): unknown {
  return isThenable(value) ? value.then(use as (value: unknown) => unknown) : use(value)
}

/** Returns a function that has an item handled after `wait`. The items that come meanwhile share that one wait, in nobody's async context. */
export function batched<Item> (wait: () => Promise<void>, handle: (item: Item) => void): (item: Item) => void {
  let items: Item[] | undefined
  function flush (): void {
    const due = items!
    items = undefined
    for (const item of due) handle(item)
  }
  return function add (item) {
    if (items !== undefined) {
      items.push(item)
    } else {
      items = [item]
      wait().then(() => nobody.runInAsyncScope(flush))
    }
  }
}

/** Settles as `call` does, or rejects with the signal's reason if that aborts first. */
export function untilAborted (signal: AbortSignal, call: () => unknown): Promise<unknown> {
  return new Promise((resolve, reject) => {
    signal.addEventListener('abort', () => reject(signal.reason))
    Promise.resolve(call()).then(resolve, reject)
  })
}

/** Resolves when `promise` settles or the time is up. */
export function atMost (ms: number, promise: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms)
    const settle = (): void => resolve(clearTimeout(timer))
    promise.then(settle, settle)
  })
}
