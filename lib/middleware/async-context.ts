import { AsyncLocalStorage } from 'node:async_hooks'
import type { AnyReply, AnyRequest } from '../../types/core'
import { currentStores, runWithStores, surroundPreHandlers, type RouteContext, type Stores } from '../add-on'
import type { HookDone } from './stage'

// A layer's `storage.run(value, next)` has to reach the handler. A hook between the two can leave that async context,
// as @fastify/request-context does. So we remember the stores that the layers open, and restore them after such hooks.

const kLayerStores = Symbol('fastify-defer.layerStores')
const kRestoresStores = Symbol('fastify-defer.restoresStores')

type RequestWithStores = AnyRequest & { [kLayerStores]?: Stores }

/**
 * Has the request's stores for as long as the context is still that of its layers.
 * It is first used when a layer has opened a store, so it never is the reason that Node tracks async contexts.
 */
const activeStores = new AsyncLocalStorage<Stores>()

function deferRestoreStores (request: RequestWithStores, _reply: AnyReply, done: () => void): void {
  const stores = request[kLayerStores]
  const areLost = stores !== undefined && activeStores.getStore() !== stores
  if (areLost) runWithStores(stores, () => activeStores.run(stores, done))
  else done()
}

/** Has a route restore the stores before its `preHandler` hooks, and again before its handler. */
export function addRestoringHooks (context: RouteContext): void {
  context[kRestoresStores] = true
  surroundPreHandlers(context, deferRestoreStores)
}

/** Call it before the first stage. Returns a `done` that also remembers the stores which were opened since. */
export function rememberingStores (request: RequestWithStores, context: RouteContext, done: HookDone): HookDone {
  if (context[kRestoresStores] !== true) return done

  const before = currentStores()
  return function rememberStores (error) {
    const opened = [...currentStores()].filter(([storage, store]) => store !== before.get(storage))
    if (opened.length === 0) return done(error)

    const stores = new Map([...request[kLayerStores] ?? [], ...opened])
    request[kLayerStores] = stores
    activeStores.run(stores, done, error)
  }
}
