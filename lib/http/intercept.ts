/**
 * Replaces a method on one object, and leaves its prototype alone.
 *
 * Do not assign a function literal to a property of a request's objects instead: V8 allocates those
 * in the old generation, from where they keep the whole request alive until a full collection.
 */
export function intercept<Method extends string> (
  target: Record<Method, (...args: any[]) => unknown>,
  method: Method,
  replacement: (original: (...args: any[]) => any, args: any[]) => unknown
): void {
  const original = target[method].bind(target)
  const intercepted = (...args: unknown[]): unknown => replacement(original, args)
  target[method] = intercepted
}

/** Calls `listener` after each call of a method of one object. */
export function after<Method extends string> (
  target: Record<Method, (...args: any[]) => unknown>,
  method: Method,
  listener: (result: any, ...args: any[]) => void
): void {
  intercept(target, method, (original, args) => {
    const result = original(...args)
    listener(result, ...args)
    return result
  })
}
