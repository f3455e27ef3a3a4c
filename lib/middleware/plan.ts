import type { FastifyInstance } from 'fastify'
import type { TerminateHook } from '../../types/core'
import type { MiddlewareEntry, MiddlewareOptions, RouteFilter } from '../../types/middleware'
import { describeRoute, Scoped, type Route, type RouteConfig } from '../seam'
import { checkOption, toList } from '../validate'
import { partsOf } from './layer'
import type { Layer } from './onion'
import { list } from './options'
import { Registry, type Resolved } from './registry'

/** What the registrations and decorator calls of one scope have set. */
interface Declarations {
  readonly registrations: MiddlewareOptions[]
  readonly used: Array<RouteFilter & { entries: MiddlewareEntry[] }>
  readonly excluded: MiddlewareEntry[]
}

export const declarations = new Scoped<Declarations>(() => ({ registrations: [], used: [], excluded: [] }))

/** What runs for one route. */
export interface Plan {
  readonly hook: NonNullable<MiddlewareOptions['hook']>
  readonly layers: readonly Layer[]
  readonly terminateHooks: readonly TerminateHook[]
  /** Why the route's lists cannot be resolved, if it was declared where `onRoute` could not see it. */
  readonly error?: Error
}

const defaults = {
  hook: 'preValidation',
  disabled: false,
  resolve: (Class) => new Class()
} satisfies MiddlewareOptions

export function settingsOf (scope: FastifyInstance): Required<Pick<MiddlewareOptions, keyof typeof defaults>> {
  return Object.assign({}, defaults, ...declarations.chain(scope).flatMap(({ registrations }) => registrations))
}

function applies ({ only, except }: RouteFilter, name: string | undefined): boolean {
  return (only === undefined || toList(only).includes(name!)) && !toList(except).includes(name!)
}

/** Resolves the middleware of a route, or with an empty `config` only checks the scope. Throws if a name is unknown. */
export function resolveRoute (scope: FastifyInstance, config: RouteConfig): { global: Resolved[], route: Resolved[] } {
  const chain = declarations.chain(scope)
  const registry = new Registry(chain.flatMap(({ registrations }) => registrations))

  function expandConfig (key: 'middleware' | 'withoutMiddleware'): Resolved[] {
    const where = `config.${key} of ${describeRoute(config)}`
    if (config[key] !== undefined) checkOption(where, config[key], list)
    return registry.expand(toList(config[key]), where)
  }

  const fromScopes = chain.flatMap(({ used }) => used).flatMap((use) => {
    const expanded = registry.expand(use.entries, 'useMiddleware()')
    return applies(use, config.name) ? expanded : []
  })
  const excluded = registry.expand(chain.flatMap(({ excluded }) => excluded), 'withoutMiddleware()')
  const route = registry.order([...fromScopes, ...expandConfig('middleware')], [...excluded, ...expandConfig('withoutMiddleware')])
  return { global: registry.global, route }
}

function makePlan ({ scope, config }: Route): Plan {
  const { hook, disabled, resolve } = settingsOf(scope)
  const empty = { hook, layers: [], terminateHooks: [] }
  try {
    const lists = resolveRoute(scope, config)
    if (disabled) return empty
    const global = lists.global.map((resolved) => partsOf(resolved, resolve))
    const route = lists.route.map((resolved) => partsOf(resolved, resolve))
    return {
      hook,
      layers: [...global, ...route].flatMap(({ layer }) => layer ?? []),
      terminateHooks: [...route, ...global].flatMap(({ terminate }) => terminate ?? [])
    }
  } catch (error) {
    return { ...empty, error: error as Error }
  }
}

const plans = new WeakMap<Route, Plan>()

export function planOf (route: Route): Plan {
  let plan = plans.get(route)
  if (plan === undefined) plans.set(route, plan = makePlan(route))
  return plan
}
