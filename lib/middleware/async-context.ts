import { AsyncLocalStorage } from 'node:async_hooks'
import type { AnyReply, AnyRequest } from '../../types/core'
import { currentStores, runWithStores, type RouteContext, type Stores } from '../add-on'

// A hook between the layers and the handler can leave their async context, as @fastify/request-context does.
// The stores that the layers opened are then brought back.

const kCarried = Symbol('fastify-defer.carried')

type Request = AnyRequest & { [kCarried]?: Stores }

/** Shows whether the context is still the layers'. It is used only once a layer has opened a store, so it adds no tracking. */
const marker = new AsyncLocalStorage<Stores>()

function deferCarryContext (request: Request, _reply: AnyReply, done: () => void): void {
  const carried = request[kCarried]
  if (carried === undefined || marker.getStore() === carried) done()
  else runWithStores(carried, () => marker.run(carried, done))
}

const kCarries = Symbol('fastify-defer.carries')

/** For a route that has layers, and other hooks which may come after them. */
export function prepareToCarry (context: RouteContext): void {
  context[kCarries] = true
  context.preHandler = context.preHandler === null ? [deferCarryContext] : [deferCarryContext, ...context.preHandler, deferCarryContext]
}

/** Call it before the first layer. Returns the function with which to leave the last. */
export function carrying (request: Request, context: RouteContext, done: (error?: Error) => void): (error?: Error) => void {
  if (context[kCarries] !== true) return done
  const before = currentStores()
  return function leave (error) {
    const opened = [...currentStores()].filter(([storage, store]) => store !== before.get(storage))
    if (opened.length === 0) return done(error)
    marker.run(request[kCarried] = new Map([...request[kCarried] ?? [], ...opened]), done, error)
  }
}
