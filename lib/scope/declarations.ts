import type { FastifyInstance } from 'fastify'
import type { DeferOptions, DeferRouteOptions, TerminateHook } from '../../types/core'
import type { RouteContext } from '../fastify/context'
import type { RunnerSettings } from '../run/runner'
import type { Scheduler } from '../run/scheduler'
import { defaults } from '../support/options'
import { Scoped } from './scoped'

/** Gives a route terminate hooks of its own, as its middleware does. */
export type TerminateHookProvider = (scope: FastifyInstance, config: RouteContext['config']) => readonly TerminateHook[]

/** What the registrations and decorator calls of one scope have set. */
interface Declarations {
  /** Only the outermost registration has one. */
  scheduler?: Scheduler
  readonly options: DeferOptions
  readonly terminateHooks: TerminateHook[]
  readonly hookProviders: TerminateHookProvider[]
}

export const declarations = new Scoped<Declarations>(() => ({ options: {}, terminateHooks: [], hookProviders: [] }))

export interface ScopeSettings extends RunnerSettings, Pick<DeferRouteOptions, 'succeeded'> {
  readonly ambient: boolean
  readonly shutdownTimeout: number
}

/** A scope's options, with all that it inherits and the defaults. */
export function settingsOf (scope: FastifyInstance): ScopeSettings {
  // With these, all settings have one shape, which V8 reads faster.
  const unset = { onError: undefined, waitUntil: undefined, succeeded: undefined }
  const outermostFirst = declarations.chain(scope).map(({ options }) => options)
  return Object.assign(unset, defaults, ...outermostFirst)
}

/** There is none outside the scope in which the plugin is registered. */
export function schedulerOf (scope: FastifyInstance): Scheduler | undefined {
  return declarations.chain(scope).findLast(({ scheduler }) => scheduler !== undefined)?.scheduler
}
