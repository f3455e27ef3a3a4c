import type { FastifyInstance } from 'fastify'
import type { TerminateHook } from '../types/core'
import { MissingCore } from './errors'
import { layers, type Route } from './http/route'

// What middleware/ and queue/ may know of a request's life in the core. None of it is public.

export { exchangeOf, routeOf, type Exchange } from './http/exchange'
export { afterSenderReturns, Stage, type Proceed, type Step } from './http/gate'
export { discard, isSendable, muteErrors, statusOf } from './http/payload'
export { describeRoute, type Route, type RouteConfig } from './http/route'
export { bootGuard, Scoped } from './http/scope'

export function assertCore (scope: FastifyInstance, plugin: string): void {
  if (layers.chain(scope).length === 0) throw new MissingCore(plugin)
}

/** Has `provide` asked once for each route in `scope`. Its hooks run after the route's own and before those of any scope. */
export function provideTerminateHooks (scope: FastifyInstance, provide: (route: Route) => readonly TerminateHook[]): void {
  layers.own(scope).hookProviders.push(provide)
}
