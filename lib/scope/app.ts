import type { FastifyInstance, RouteOptions } from 'fastify'
import { collectContexts, type RouteContext } from '../fastify/context'
import { runtimeKeepsHead } from '../fastify/written-status'
import { toList } from '../support/validate'
import { withAncestors } from './scoped'

type RoutesListener = (contexts: readonly RouteContext[], app: App) => void

/** What all the registrations in one app share, however many scopes they are in. */
export class App {
  /** The options of the routes that were declared since the first registration. Cleared when the app is ready. */
  readonly declaredRoutes = new Set<RouteOptions>()
  /** The first argument of each call of `setNotFoundHandler`. */
  readonly notFoundOptions: unknown[] = []
  /** The scopes whose `register` had an option `middleware`, each with its value. */
  readonly middlewareOptions = new Map<FastifyInstance, unknown>()
  readonly routesListeners = new Set<RoutesListener>()
  readonly runtimeKeepsHead = runtimeKeepsHead()
  /** Whether fastify-defer/middleware is registered in any scope. */
  hasMiddleware = false
  /** All its routes and not-found handlers. Missing until it is ready. */
  contexts: readonly RouteContext[] | undefined

  /** Takes the scope that is loading now and its ancestors, innermost first. */
  constructor (loadingScopes: FastifyInstance[]) {
    const root = loadingScopes.at(-1)!
    const listContexts = collectContexts(root, (options) => this.notFoundOptions.push(options))

    // Any other scope has either finished loading, or will inherit the hooks from one of these.
    for (const scope of loadingScopes) {
      scope.addHook('onRoute', (route) => { this.declaredRoutes.add(route) })
      scope.addHook('onRegister', (child, options: object) => {
        const { middleware }: { middleware?: unknown } = options
        if (middleware !== undefined) this.middlewareOptions.set(child, middleware)
      })
    }

    root.addHook('onReady', async () => {
      const hasRoutes = [...this.declaredRoutes].some((route) => wasAdded(root, route))
      this.contexts = listContexts(hasRoutes)
      for (const listener of this.routesListeners) listener(this.contexts, this)
      this.declaredRoutes.clear()
    })
  }
}

/** An `onRoute` hook also sees a route that a later hook or the router then refuses, and the app may catch that. */
function wasAdded (root: FastifyInstance, { method, url, constraints }: RouteOptions): boolean {
  try {
    return toList(method).some((one) => root.hasRoute({ method: one, url, constraints }))
  } catch {
    // The router cannot even read the URL.
    return false
  }
}

const apps = new WeakMap<FastifyInstance, App>()

/** The first call for an app fails its boot if we do not know its Fastify. */
export function appOf (scope: FastifyInstance): App {
  const scopes = withAncestors(scope)
  const root = scopes.at(-1)!
  if (!apps.has(root)) apps.set(root, new App(scopes))
  return apps.get(root)!
}

/** When the app is ready, gives `listener` all its routes and not-found handlers: once, however many scopes ask. */
export function onRoutesReady (scope: FastifyInstance, listener: RoutesListener): void {
  appOf(scope).routesListeners.add(listener)
}

/** Call it from an `onReady` hook. `listener` is called when all of those have run, with an error if one has failed. */
export function afterBoot (scope: FastifyInstance, listener: (error: Error | null) => void): void {
  // Only the root has Fastify's own `ready`. That of a child scope does not wait for the hooks.
  const root = withAncestors(scope).at(-1)!
  root.ready(listener)
}
