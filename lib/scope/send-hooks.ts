import type { Hook, RouteContext } from '../fastify/context'
import { outsideTry, setOnlyOnSendHook } from '../fastify/hooks'
import { declarations } from './declarations'

/** The lists of `onSend` hooks to which the app has added none. */
const listsWithOnlyOurs = new WeakSet<Hook[]>()

export function hasOtherSendHooks ({ onSend }: RouteContext): boolean {
  return onSend !== null && onSend.length > 1 && !listsWithOnlyOurs.has(onSend)
}

/**
 * Without any `onSend` hook, `reply.send` throws at its caller for a response that cannot be written.
 * On a route where `ourHook` is the only one, that has to stay so.
 */
export function keepSendThrowing (context: RouteContext, ourHook: Hook): void {
  // A scope that registered the plugin before its parent did has our hook twice.
  const timesAdded = declarations.chain(context.server).filter(({ scheduler }) => scheduler !== undefined).length
  if (context.onSend?.length !== timesAdded) return

  setOnlyOnSendHook(context, outsideTry(ourHook, context.server))
  listsWithOnlyOurs.add(context.onSend)
}
