import type { RouteGenericInterface } from 'fastify'
import type * as types from '../../types/middleware'
import { checkArgument, func } from '../support/validate'

export class HookMiddleware implements types.HookMiddleware {
  readonly [Symbol.toStringTag] = 'HookMiddleware'
  readonly hook: types.HookFunction

  constructor (hook: types.HookFunction) {
    this.hook = hook
  }
}

const made = new WeakMap<Function, HookMiddleware>()

/** Makes a Fastify hook into a middleware. It has no way out, so no response is held for it. */
export function fromHook<RouteGeneric extends RouteGenericInterface = RouteGenericInterface> (hook: types.HookFunction<RouteGeneric>): types.HookMiddleware {
  checkArgument('fromHook()', hook, { ...func, takes: 'a Fastify hook (if it is a decorator, await the registration of its plugin first)' })
  if (!made.has(hook)) made.set(hook, new HookMiddleware(hook as types.HookFunction))
  return made.get(hook)!
}
