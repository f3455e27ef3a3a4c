import type { FastifyInstance } from 'fastify'
import type { DeferOptions, DeferRouteOptions, TerminateHook } from '../../types/core'
import type { RouteContext } from '../fastify/routes'
import type { Settings } from '../run/run'
import type { Scheduler } from '../run/scheduler'
import { defaults, routeRules } from '../support/options'
import { checkOptions, toList } from '../support/validate'
import { appOf } from './app'
import { Scoped } from './scoped'

export type RouteConfig = RouteContext['config']

/** What the registrations and decorator calls of one scope have set. */
interface Declarations {
  scheduler?: Scheduler
  readonly options: DeferOptions
  readonly hooks: TerminateHook[]
  /** Functions that give a route terminate hooks of its own, as its middleware does. */
  readonly hookProviders: Array<(route: Route) => readonly TerminateHook[]>
}

export const declarations = new Scoped<Declarations>(() => ({ options: {}, hooks: [], hookProviders: [] }))

export interface ScopeSettings extends Settings, Pick<DeferRouteOptions, 'succeeded'> {
  readonly ambient: boolean
  readonly shutdownTimeout: number
}

export function settingsOf (scope: FastifyInstance): ScopeSettings {
  const unset = { onError: undefined, waitUntil: undefined, succeeded: undefined }
  return Object.assign(unset, defaults, ...declarations.chain(scope).map(({ options }) => options))
}

export function schedulerOf (scope: FastifyInstance): Scheduler | undefined {
  return declarations.chain(scope).findLast(({ scheduler }) => scheduler !== undefined)?.scheduler
}

export function describeRoute ({ method, url }: RouteConfig): string {
  return url === undefined ? 'the not-found handler' : `${method} ${url}`
}

export function checkRouteOptions (config: RouteConfig): DeferRouteOptions {
  return checkOptions(`config.defer of ${describeRoute(config)}`, config.defer, routeRules)
}

/** A route's options and hooks, with all that it inherits. */
export class Route {
  readonly scope: FastifyInstance
  readonly context: RouteContext
  readonly name: string
  readonly scheduler: Scheduler
  readonly settings: ScopeSettings
  readonly hooks: readonly TerminateHook[]
  /** Why `config.defer` is invalid, on a route that was declared where `onRoute` could not see it. */
  readonly error: Error | undefined
  readonly keepsHead: boolean
  /** Whether a shutdown has to expect work from its requests. */
  hasDeferred = false
  /** Whether its requests are known to bring work for this process, and so can be refused for overload. */
  bringsWork: boolean

  constructor (scope: FastifyInstance, context: RouteContext) {
    this.scope = scope
    this.context = context
    this.keepsHead = appOf(scope).keepsHead
    this.name = describeRoute(context.config)

    let own: DeferRouteOptions = {}
    try {
      own = checkRouteOptions(context.config)
    } catch (error) {
      this.error = error as Error
    }

    const chain = declarations.chain(scope)
    const providers = new Set(chain.flatMap(({ hookProviders }) => hookProviders))
    this.scheduler = schedulerOf(scope)!
    this.settings = Object.assign(settingsOf(scope), own)
    this.hooks = [
      ...toList(own.terminate),
      ...[...providers].flatMap((provide) => provide(this)),
      ...chain.toReversed().flatMap(({ hooks }) => hooks)
    ]
    this.bringsWork = this.hooks.length > 0
  }
}
