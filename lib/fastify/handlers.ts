import type { ErrorHandler, ErrorHandlerChain, Handler, RouteContext } from './context'

/** A fallback inherits the handlers of a context that may be wrapped already. Each is to be wrapped only once. */
const originals = new WeakMap<Function, Function>()

function wrapOnce<Fn extends Function> (fn: Fn, wrap: (fn: Fn) => Fn): Fn {
  const original = (originals.get(fn) ?? fn) as Fn
  const wrapped = Object.defineProperty(wrap(original), 'name', { value: original.name })
  originals.set(wrapped, original)
  return wrapped
}

export function wrapHandler (context: RouteContext, wrap: (handler: Handler) => Handler): void {
  context.handler = wrapOnce(context.handler, wrap)
}

/** Other routes share the chain of error handlers, so this context gets a copy of it. */
export function wrapErrorHandlers (context: RouteContext, wrap: (handler: ErrorHandler) => ErrorHandler): void {
  function copy (chain: ErrorHandlerChain): ErrorHandlerChain {
    if (chain.func === undefined) return chain
    const outer = copy(Object.getPrototypeOf(chain))
    return Object.assign(Object.create(outer), chain, { func: wrapOnce(chain.func, wrap) })
  }
  context.errorHandler = copy(context.errorHandler)
}
