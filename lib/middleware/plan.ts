import type { FastifyInstance } from 'fastify'
import type { TerminateHook } from '../../types/core'
import { Scoped, type Route, type RouteConfig, type RouteContext } from '../add-on'
import type { ResolvedMiddleware } from './registry'
import { toRunnable, type Runnable } from './runnable'
import { middlewareOptionsOf, resolveRoute, type OverridableOptions } from './scopes'
import type { Stage } from './stage'

/** A middleware that has `terminate`. */
interface Terminable extends Runnable {
  readonly terminate: TerminateHook
}

/** What runs for one route. It is worked out once, and shared by the route's requests. */
export interface Plan {
  /** The Fastify hook in which the stages run. */
  readonly hook: OverridableOptions['hook']
  /** What the route's lists resolve to, even if the option `disabled` keeps it from running. */
  readonly listed: readonly ResolvedMiddleware[]
  /** The middleware that runs, in order. */
  readonly running: readonly Runnable[]
  readonly stages: readonly Stage[]
  /** In the order in which their `terminate` runs: the route's middleware first, and then the global ones. */
  readonly terminable: readonly Terminable[]
  /** Why the lists cannot be resolved. The boot finds that out, unless `onRoute` could not see the route. */
  readonly error?: Error
}

function isTerminable (runnable: Runnable): runnable is Terminable {
  return runnable.terminate !== undefined
}

function makePlan (scope: FastifyInstance, config: RouteConfig): Plan {
  const { hook, disabled, resolve } = middlewareOptionsOf(scope)
  const emptyPlan = { hook, listed: [], running: [], stages: [], terminable: [] }
  try {
    const lists = resolveRoute(scope, config)
    const listed = [...lists.global, ...lists.route]
    if (disabled) return { ...emptyPlan, listed }

    const global = lists.global.map((resolved) => toRunnable(resolved, resolve))
    const route = lists.route.map((resolved) => toRunnable(resolved, resolve))
    const running = [...global, ...route]
    const stages = running.flatMap((runnable) => runnable.stages)
    const terminable = [...route, ...global].filter(isTerminable)
    return { hook, listed, running, stages, terminable }
  } catch (error) {
    return { ...emptyPlan, error: error as Error }
  }
}

/** Fastify gives each route a copy of its not-found handler's context. The copies share a `config`, and so a plan. */
const plansByConfig = new Scoped(() => new Map<RouteConfig, Plan>())

export function planFor (scope: FastifyInstance, config: RouteConfig): Plan {
  const plans = plansByConfig.own(scope)
  const plan = plans.get(config) ?? makePlan(scope, config)
  plans.set(config, plan)
  return plan
}

export function planOfContext ({ server, config }: RouteContext): Plan {
  return planFor(server, config)
}

const kPlan = Symbol('fastify-defer.plan')

/** Every request asks for this, so the plan is kept on the route itself. */
export function planOfRoute (route: Route & { [kPlan]?: Plan }): Plan {
  route[kPlan] ??= planFor(route.scope, route.context.config)
  return route[kPlan]
}
