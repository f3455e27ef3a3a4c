import type { FastifyInstance } from 'fastify'
import type { AnyRequest, TerminateHook } from '../types/core'
import { DeferredCallback, type JobMark } from './deferred/callback'
import { gateOf } from './hold/gate'
import type { Step } from './hold/held-response'
import { exchangeOf } from './http/hooks'
import { declarations, schedulerOf, type Route } from './http/route'
import type { Run } from './run/run'
import { MissingCore } from './support/errors'

// What middleware/ and queue/ may ask of the core. None of it is public.

export { currentRun } from './ambient'
export { runCommand } from './command'
export { ReplyView, type HeldResponse, type Step } from './hold/held-response'
export { appOf, onRoutesReady, type App } from './http/app'
export { routeOf } from './http/hooks'
export { contextOf, fallbackOf, prependHook, type RouteContext } from './fastify/routes'
export { describeRoute, schedulerOf, settingsOf, type Route, type RouteConfig } from './http/route'
export { bootGuard, Scoped } from './http/scope'
export { describeWork, functionName, logProblem, report, type Label, type Source } from './run/report'
export type { Run, RunSource, Settings } from './run/run'
export { Scheduler, type Loss, type Unfinished } from './run/scheduler'

export function assertCore (scope: FastifyInstance, plugin: string): void {
  if (schedulerOf(scope) === undefined) throw new MissingCore(plugin)
}

/** Has `provide` asked once for each route in `scope`. Its hooks run after the route's own and before those of any scope. */
export function provideTerminateHooks (scope: FastifyInstance, provide: (route: Route) => readonly TerminateHook[]): void {
  declarations.own(scope).hookProviders.push(provide)
}

/** Gives one request more terminate hooks, which run first. */
export function addTerminateHooks (request: AnyRequest, hooks: readonly TerminateHook[]): void {
  exchangeOf(request).run.addHooks(hooks)
}

/** Has the request's response held for `step`, before the steps that were added earlier. */
export function holdResponse (request: AnyRequest, step: Step): void {
  gateOf(request).steps.unshift(step)
}

/** A number that grows whenever a response or an error is begun, even if it is not `sent` yet. */
export function countSends (request: AnyRequest): number {
  return exchangeOf(request).watcher.sends
}

export function runOf (request: AnyRequest): Run {
  return exchangeOf(request).run
}

/** Adds a job to a request's or command's work. `handOver` is called if it counts, by the same rule as for a callback. */
export function addJob (run: Run, mark: JobMark, always: boolean | undefined, handOver: () => Promise<unknown>): DeferredCallback {
  const callback = new DeferredCallback(handOver, null, always)
  callback.job = mark
  if (mark.durable && run.source.request !== undefined && run.source.callHook !== undefined) gateOf(run.source.request)
  return run.callbacks.push(callback)
}
