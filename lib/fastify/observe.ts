import type { Readable } from 'node:stream'
import type { AnyReply } from '../../types/core'

/** Node's response, of HTTP/1.1 or HTTP/2. */
export type RawResponse = AnyReply['raw']

export type Method = (this: any, ...args: any[]) => any

/** Tells `listener` of each call of one object's method, and then lets the call go on. */
export function observe<Name extends string> (target: Record<Name, Method>, name: Name, listener: Method): void {
  const original = target[name]
  // V8 puts a function that is assigned straight to a property in the old generation. It would keep a request alive.
  const observed = function (this: unknown, ...args: unknown[]): unknown {
    listener(...args)
    return original.apply(this, args)
  }
  target[name] = observed
}

/**
 * Like `observe`, for a method that is observed on every request. The listener gets the object as its `this`.
 * Nearly all those objects have the same original method, so they share one wrapper, and a request allocates none.
 */
export function sharedWrapper (listener: Method): (original: Method) => Method {
  let lastOriginal: Method | undefined
  let lastWrapper: Method

  function wrap (original: Method): Method {
    return function (...args) {
      listener.apply(this, args)
      return original.apply(this, args)
    }
  }

  return function wrapperFor (original) {
    if (original !== lastOriginal) {
      lastOriginal = original
      lastWrapper = wrap(original)
    }
    return lastWrapper
  }
}

export function beforeWriteHead (raw: RawResponse, listener: (statusCode: number) => void): void {
  observe(raw, 'writeHead', listener)
}

export function beforeEnd (raw: RawResponse, listener: () => void): void {
  observe(raw, 'end', listener)
}

export function beforeDestroy (raw: RawResponse, listener: () => void): void {
  observe(raw, 'destroy', listener)
}

export function beforePipe (source: Readable, listener: (destination: Partial<Readable>) => void): void {
  observe(source, 'pipe', listener)
}
