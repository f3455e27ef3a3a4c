/** Tells `listener` of each call of one object's method, and then lets the call go on. */
export function observe<Method extends string> (target: Record<Method, (...args: any[]) => unknown>, method: Method, listener: (...args: any[]) => void): void {
  const original = target[method]
  // V8 puts a function literal that is assigned to a property in the old generation, where it would keep a request alive.
  const observed = function (this: unknown, ...args: unknown[]): unknown {
    listener(...args)
    return original.apply(this, args)
  }
  target[method] = observed
}
