import type { FastifyInstance, RouteOptions } from 'fastify'
import { runtimeKeepsHead } from '../fastify/node'
import { collectContexts, type RouteContext } from '../fastify/routes'
import { toList } from '../support/validate'
import { lineage } from './scoped'

type Use = (contexts: readonly RouteContext[], app: App) => void

/** An `onRoute` hook also sees a route that a later hook or the router then refuses, and the app may catch that. */
function wasAdded (root: FastifyInstance, { method, url, constraints }: RouteOptions): boolean {
  try {
    return toList(method).some((one) => root.hasRoute({ method: one, url, constraints }))
  } catch {
    return false // the router cannot even read its URL
  }
}

/** What all the registrations in one app share, however many scopes they are in. */
export class App {
  /** The options of the routes that were declared since the first registration, until the app is ready. */
  readonly declaredRoutes = new Set<RouteOptions>()
  readonly notFoundOptions: unknown[] = []
  /** The scopes whose `register` had an option `middleware`, each with its value. */
  readonly middlewareOptions = new Map<FastifyInstance, unknown>()
  readonly keepsHead = runtimeKeepsHead()
  readonly uses = new Set<Use>()
  hasMiddleware = false
  /** All its routes and not-found handlers. Missing until it is ready. */
  contexts: readonly RouteContext[] | undefined

  constructor (scopes: FastifyInstance[]) {
    const root = scopes.at(-1)!
    const listContexts = collectContexts(root, (options) => this.notFoundOptions.push(options))
    // Any other scope has either finished loading, or will inherit the hooks from one of these.
    for (const loading of scopes) {
      loading.addHook('onRoute', (route) => { this.declaredRoutes.add(route) })
      loading.addHook('onRegister', (scope, options: object) => {
        const { middleware }: { middleware?: unknown } = options
        if (middleware !== undefined) this.middlewareOptions.set(scope, middleware)
      })
    }
    root.addHook('onReady', async () => {
      this.contexts = listContexts([...this.declaredRoutes].some((route) => wasAdded(root, route)))
      for (const use of this.uses) use(this.contexts, this)
      this.declaredRoutes.clear()
    })
  }
}

const apps = new WeakMap<FastifyInstance, App>()

/** The first call for an app fails its boot if we do not know its Fastify. */
export function appOf (scope: FastifyInstance): App {
  const scopes = lineage(scope)
  const root = scopes.at(-1)!
  if (!apps.has(root)) apps.set(root, new App(scopes))
  return apps.get(root)!
}

/** Once the app is ready, gives `use` all its routes and not-found handlers. That happens once, however many scopes ask. */
export function onRoutesReady (scope: FastifyInstance, use: Use): void {
  appOf(scope).uses.add(use)
}
