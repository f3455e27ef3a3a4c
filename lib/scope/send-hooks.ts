import { outsideTry, type Hook, type RouteContext } from '../fastify/routes'
import { declarations } from './route'

/** The lists of `onSend` hooks in which the app has none. */
const onlyOurs = new WeakSet<Hook[]>()

export function hasOtherSendHooks ({ onSend }: RouteContext): boolean {
  return onSend !== null && onSend.length > 1 && !onlyOurs.has(onSend)
}

/** On a route whose only `onSend` hooks are ours, `reply.send` has to throw as it does without any. */
export function keepSendThrowing (contexts: readonly RouteContext[], hook: Hook): void {
  for (const { server, onSend } of contexts) {
    const ours = declarations.chain(server).filter(({ scheduler }) => scheduler !== undefined).length
    if (onSend?.length !== ours) continue
    onSend.splice(0, ours, outsideTry(hook, server)) // in place, because the fallback context shares the list
    onlyOurs.add(onSend)
  }
}
