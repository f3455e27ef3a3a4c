import type { RouteGenericInterface } from 'fastify'
import type * as types from '../../types/middleware'
import * as is from '../support/validate'

export class HookMiddleware implements types.HookMiddleware {
  readonly [Symbol.toStringTag] = 'HookMiddleware'
  readonly hook: types.HookFunction

  constructor (hook: types.HookFunction) {
    this.hook = hook
  }
}

const hookRule: is.Rule = {
  ...is.func,
  takes: 'a Fastify hook (if it is a decorator, await the registration of its plugin first)'
}

/** Lists compare middleware by identity, so one hook has to give the same middleware each time. */
const middlewareByHook = new WeakMap<Function, HookMiddleware>()

/** Makes a Fastify hook into a guard: a middleware that decides whether the request goes on, and sees no response. */
export function fromHook<RouteGeneric extends RouteGenericInterface = RouteGenericInterface> (
  hook: types.HookFunction<RouteGeneric>
): types.HookMiddleware {
  is.checkArgument('fromHook()', hook, hookRule)
  const middleware = middlewareByHook.get(hook) ?? new HookMiddleware(hook as types.HookFunction)
  middlewareByHook.set(hook, middleware)
  return middleware
}
