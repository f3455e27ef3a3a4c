import type { FastifyContextConfig, FastifyInstance } from 'fastify'
import type { AnyRequest, DeferOptions, DeferRouteOptions, TerminateHook } from '../../types/core'
import { defaults, routeRules } from '../options'
import type { Runner } from '../runner'
import type { Settings } from '../supervisor'
import { checkOptions, toList } from '../validate'
import { Scoped } from './scope'

export type RouteConfig = FastifyContextConfig & { method?: string | string[], url?: string }

/** What the registrations and decorator calls of one scope have set. */
interface Layer {
  runner?: Runner
  readonly options: DeferOptions
  readonly hooks: TerminateHook[]
  /** Functions that give a route terminate hooks of its own, as its middleware does. */
  readonly hookProviders: Array<(route: Route) => readonly TerminateHook[]>
}

export const layers = new Scoped<Layer>(() => ({ options: {}, hooks: [], hookProviders: [] }))

export function describeRoute ({ method, url }: RouteConfig): string {
  return url === undefined ? 'the not-found handler' : `${method} ${url}`
}

export function checkRouteOptions (config: RouteConfig): DeferRouteOptions {
  return checkOptions(`config.defer of ${describeRoute(config)}`, config.defer, routeRules)
}

/** A route's options and hooks, with all that it inherits. */
export class Route {
  readonly scope: FastifyInstance
  readonly config: RouteConfig
  readonly runner: Runner
  readonly settings: Settings & { readonly inline: boolean, readonly ambient: boolean }
  readonly hooks: readonly TerminateHook[]
  /** Why `config.defer` is invalid, on a route that was declared where `onRoute` could not see it. */
  readonly error: Error | undefined
  /** Whether its requests are known to bring work, and so can be refused for overload. */
  bringsWork: boolean

  constructor (scope: FastifyInstance, config: RouteConfig) {
    this.scope = scope
    this.config = config

    let own: DeferRouteOptions = {}
    try {
      own = checkRouteOptions(config)
    } catch (error) {
      this.error = error as Error
    }

    const chain = layers.chain(scope)
    const providers = new Set(chain.flatMap((layer) => layer.hookProviders))
    this.runner = chain.findLast((layer) => layer.runner !== undefined)!.runner!
    this.settings = Object.assign({ onError: undefined, waitUntil: undefined }, defaults, ...chain.map((layer) => layer.options), own)
    this.hooks = [
      ...toList(own.terminate),
      ...[...providers].flatMap((provide) => provide(this)),
      ...chain.toReversed().flatMap((layer) => layer.hooks)
    ]
    this.bringsWork = this.hooks.length > 0
  }
}

const routes = new WeakMap<object, Route>()

/** Resolves a route on its first request, because `onRoute` misses the routes that follow an un-awaited `register`. */
export function findRoute (request: AnyRequest, scope: FastifyInstance): Route {
  const { config } = request.routeOptions
  let route = routes.get(config)
  // Only not-found handlers can share a config object.
  if (route?.scope !== scope) routes.set(config, route = new Route(scope, config))
  return route
}
