import { AsyncResource } from 'node:async_hooks'
import { scheduler } from 'node:timers/promises'

/** Node runs a timer with a longer delay than this after 1 ms. */
export const MAX_DELAY = 2 ** 31 - 1

const resolved = Promise.resolve()

/** An async context that belongs to no request. */
const emptyAsyncContext = new AsyncResource('fastify-defer')

// Fake timers replace `setImmediate` and `queueMicrotask`, perhaps before this file is loaded. They leave these alone.

/** Resolves in the next turn of the event loop. */
export const nextTurn: () => Promise<void> = scheduler.yield.bind(scheduler)

export function nextMicrotask (): Promise<void> {
  return resolved
}

export function noop (): void {}

export function isThenable (value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function'
}

/** Like `value.then(use)`, but synchronous if `value` is no promise. */
export function when<Value> (value: Value | PromiseLike<Value>, use: (value: Value) => unknown): unknown {
  return isThenable(value) ? value.then(use as (value: unknown) => unknown) : use(value)
}

/**
 * Returns a function that has an item handled after `wait`. The items that come meanwhile share that one wait.
 * They are handled outside the async context of whoever came first.
 */
export function batched<Item> (wait: () => Promise<void>, handle: (item: Item) => void): (item: Item) => void {
  let batch: Item[] | undefined

  function handleBatch (): void {
    const items = batch!
    batch = undefined
    for (const item of items) handle(item)
  }

  return function add (item) {
    if (batch !== undefined) {
      batch.push(item)
    } else {
      batch = [item]
      wait().then(() => emptyAsyncContext.runInAsyncScope(handleBatch))
    }
  }
}

/** Resolves when `promise` settles or the time is up. It never rejects. */
export function atMost (ms: number, promise: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms)
    function onSettled (): void {
      clearTimeout(timer)
      resolve()
    }
    promise.then(onSettled, onSettled)
  })
}
