import type { FastifyInstance } from 'fastify'
import type { DeferRouteOptions, TerminateHook } from '../../types/core'
import type { RouteContext } from '../fastify/context'
import type { Scheduler } from '../run/scheduler'
import { routeRules } from '../support/options'
import { checkOptions, toList } from '../support/validate'
import { appOf } from './app'
import { declarations, schedulerOf, settingsOf, type ScopeSettings } from './declarations'

export type RouteConfig = RouteContext['config']

export function describeRoute ({ method, url }: RouteConfig): string {
  return url === undefined ? 'the not-found handler' : `${method} ${url}`
}

export function checkRouteOptions (config: RouteConfig): DeferRouteOptions {
  return checkOptions(`config.defer of ${describeRoute(config)}`, config.defer, routeRules)
}

/**
 * A route's terminate hooks in the order in which they run: its own, its middleware's, and then its scopes'.
 * After `reply.callNotFound()`, those of the not-found handler's middleware come before all of these.
 */
function terminateHooksOf (scope: FastifyInstance, config: RouteConfig, own: DeferRouteOptions): TerminateHook[] {
  const outermostFirst = declarations.chain(scope)
  const providers = new Set(outermostFirst.flatMap(({ hookProviders }) => hookProviders))
  return [
    ...toList(own.terminate),
    ...[...providers].flatMap((provide) => provide(scope, config)),
    ...outermostFirst.toReversed().flatMap(({ terminateHooks }) => terminateHooks)
  ]
}

/** A route's options and terminate hooks, with all that it inherits from its scopes. */
export class Route {
  readonly scope: FastifyInstance
  readonly context: RouteContext
  /** Such as `POST /orders/:id`. */
  readonly name: string
  readonly scheduler: Scheduler
  readonly settings: ScopeSettings
  readonly terminateHooks: readonly TerminateHook[]
  /** Why `config.defer` is invalid. That usually fails the boot, but `onRoute` does not see every route. */
  readonly configError: Error | undefined
  readonly runtimeKeepsHead: boolean

  #hasDeferred = false
  #leavesLocalWork: boolean

  constructor (scope: FastifyInstance, context: RouteContext) {
    let own: DeferRouteOptions = {}
    try {
      own = checkRouteOptions(context.config)
    } catch (error) {
      this.configError = error as Error
    }

    this.scope = scope
    this.context = context
    this.name = describeRoute(context.config)
    this.scheduler = schedulerOf(scope)!
    this.settings = Object.assign(settingsOf(scope), own)
    this.terminateHooks = terminateHooksOf(scope, context.config, own)
    this.runtimeKeepsHead = appOf(scope).runtimeKeepsHead
    this.#leavesLocalWork = this.terminateHooks.length > 0
  }

  /** One of its requests has deferred or dispatched something, so a shutdown has to expect that of the others. */
  get hasDeferred (): boolean {
    return this.#hasDeferred
  }

  /** Only a route that has terminate hooks, or has deferred before, is refused. Any other adds no pending work. */
  get isOverloaded (): boolean {
    return this.#leavesLocalWork && this.scheduler.mustReject(this.settings.overflow)
  }

  /** One of its requests has left work for this process. */
  noteLocalWork (): void {
    this.#hasDeferred = true
    this.#leavesLocalWork = true
  }

  /** One of its requests has dispatched a job that will run elsewhere. */
  noteDurableJob (): void {
    this.#hasDeferred = true
  }
}
