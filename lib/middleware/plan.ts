import type { FastifyInstance } from 'fastify'
import type { MiddlewareEntry, MiddlewareOptions, RouteFilter } from '../../types/middleware'
import { describeRoute, Scoped, type Route, type RouteConfig, type RouteContext } from '../add-on'
import { checkOption, toList } from '../support/validate'
import { list } from './options'
import { partsOf, type Runnable } from './runnable'
import { Registry, type ResolvedMiddleware } from './registry'
import type { Stage } from './stage'

/** One call of `useMiddleware` or `withoutMiddleware`. */
export interface FilteredList extends RouteFilter {
  readonly entries: readonly MiddlewareEntry[]
}

/** What the registrations and decorator calls of one scope have set. */
interface ScopeMiddleware {
  readonly registrations: MiddlewareOptions[]
  readonly used: FilteredList[]
  readonly excluded: FilteredList[]
}

export const scopeMiddleware = new Scoped<ScopeMiddleware>(() => ({ registrations: [], used: [], excluded: [] }))

/** What runs for one route. */
export interface Plan {
  readonly hook: NonNullable<MiddlewareOptions['hook']>
  readonly stages: readonly Stage[]
  /** What its lists resolve to, even if the option `disabled` keeps that from running. */
  readonly listed: readonly ResolvedMiddleware[]
  /** Of all its middleware, in the order in which they run. */
  readonly displayNames: readonly string[]
  /** The middleware that have `terminate`, in the order in which those run. */
  readonly terminating: readonly Runnable[]
  /** Why the route's lists cannot be resolved, if it was declared where `onRoute` could not see it. */
  readonly error?: Error
}

const defaults = {
  hook: 'preValidation',
  disabled: false,
  resolve: (Class) => new Class()
} satisfies MiddlewareOptions

export function isInReach (scope: FastifyInstance): boolean {
  return scopeMiddleware.chain(scope).length > 0
}

export function middlewareOptionsOf (scope: FastifyInstance): Required<Pick<MiddlewareOptions, keyof typeof defaults>> {
  return Object.assign({}, defaults, ...scopeMiddleware.chain(scope).flatMap(({ registrations }) => registrations))
}

function applies ({ only, except }: RouteFilter, name: string | undefined): boolean {
  return (only === undefined || toList(only).includes(name!)) && !toList(except).includes(name!)
}

const registries = new WeakMap<FastifyInstance, Registry>()

/** Not to be asked before all plugins have loaded. */
export function registryOf (scope: FastifyInstance): Registry {
  if (!registries.has(scope)) registries.set(scope, new Registry(scopeMiddleware.chain(scope).flatMap(({ registrations }) => registrations)))
  return registries.get(scope)!
}

/** Resolves the middleware of a route, or with an empty `config` only checks the scope. Throws if a name is unknown. */
export function resolveRoute (scope: FastifyInstance, config: RouteConfig): { global: ResolvedMiddleware[], route: ResolvedMiddleware[] } {
  const chain = scopeMiddleware.chain(scope)
  const registry = registryOf(scope)

  function expandConfig (key: 'middleware' | 'withoutMiddleware'): ResolvedMiddleware[] {
    const where = `config.${key} of ${describeRoute(config)}`
    if (config[key] !== undefined) checkOption(where, config[key], list)
    return registry.expand(toList(config[key]), where)
  }

  function expandCalls (calls: FilteredList[], where: string): ResolvedMiddleware[] {
    return calls.flatMap((call) => {
      // Its names are checked even if it is not for this route.
      const expanded = registry.expand(call.entries, where)
      return applies(call, config.name) ? expanded : []
    })
  }

  const fromScopes = expandCalls(chain.flatMap(({ used }) => used), 'useMiddleware()')
  const excluded = expandCalls(chain.flatMap(({ excluded }) => excluded), 'withoutMiddleware()')
  const route = registry.order([...fromScopes, ...expandConfig('middleware')], [...excluded, ...expandConfig('withoutMiddleware')])
  return { global: registry.global, route }
}

function makePlan (scope: FastifyInstance, config: RouteConfig): Plan {
  const { hook, disabled, resolve } = middlewareOptionsOf(scope)
  const empty = { hook, stages: [], listed: [], displayNames: [], terminating: [] }
  try {
    const lists = resolveRoute(scope, config)
    const listed = [...lists.global, ...lists.route]
    if (disabled) return { ...empty, listed }
    const global = lists.global.map((resolved) => partsOf(resolved, resolve))
    const route = lists.route.map((resolved) => partsOf(resolved, resolve))
    return {
      hook,
      listed,
      stages: [...global, ...route].flatMap(({ stages }) => stages),
      displayNames: [...global, ...route].map(({ displayName }) => displayName),
      terminating: [...route, ...global].filter(({ terminate }) => terminate !== undefined)
    }
  } catch (error) {
    return { ...empty, error: error as Error }
  }
}

/** The contexts to which `reply.callNotFound()` leads are many, and share the `config` of their not-found handler. */
const plansByConfig = new Scoped(() => new Map<RouteConfig, Plan>())
const kPlan = Symbol('fastify-defer.plan')

function planFor (scope: FastifyInstance, config: RouteConfig): Plan {
  const plans = plansByConfig.own(scope)
  if (!plans.has(config)) plans.set(config, makePlan(scope, config))
  return plans.get(config)!
}

export function planOf ({ server, config }: RouteContext): Plan {
  return planFor(server, config)
}

export function planOfRoute (route: Route & { [kPlan]?: Plan }): Plan {
  return (route[kPlan] ??= planFor(route.scope, route.context.config))
}
