import type { FastifyInstance } from 'fastify'
import type { AnyRequest, TerminateHook } from '../types/core'
import type { HeldResponse, Step } from './hold/held-response'
import { enableHolding } from './hold/holder'
import { RequestState } from './request/state'
import { stateOf } from './request/track'
import type { DurableJobs, Runner } from './run/runner'
import { declarations, schedulerOf, type TerminateHookProvider } from './scope/declarations'
import type { Route } from './scope/route'
import { MissingCore } from './support/errors'

// All that middleware/ and queue/ may ask of the main plugin. None of it is public.

export { currentRunner, noScopeError } from './ambient'
export { runCommand } from './command'
export { DeferredCallback } from './deferred/callback'
export { currentStores, runWithStores, type Stores } from './fastify/async-stores'
export { wasCutShort } from './fastify/connection'
export { contextOf, fallbackOf, type RouteContext } from './fastify/context'
export { addLateCloseHook, prependHook, surroundPreHandlers } from './fastify/hooks'
export { dropHeaders, removeHeader, type HeaderKind } from './hold/headers'
export type { HeldResponse, Step } from './hold/held-response'
export { prepareForWorkBeforeResponse, prepareForLayers } from './hold/routes'
export { ReplyView } from './hold/view'
export { functionName, logProblem, nameOfWork, report, type ReportSource, type WorkDescription } from './run/report'
export type { DurableJobs, Runner, RunnerSettings, WorkSource } from './run/runner'
export { Scheduler, type Loss, type Unfinished } from './run/scheduler'
export { afterBoot, appOf, onRoutesReady, type App } from './scope/app'
export { schedulerOf, settingsOf } from './scope/declarations'
export { describeRoute, type Route, type RouteConfig } from './scope/route'
export { Scoped } from './scope/scoped'
export { warnAtBoot, warnOfConfig } from './scope/warnings'

export function assertCore (scope: FastifyInstance, plugin: string): void {
  if (schedulerOf(scope) === undefined) throw new MissingCore(plugin)
}

export function routeOf (request: AnyRequest): Route {
  return stateOf(request).route
}

export function runnerOf (request: AnyRequest): Runner {
  return stateOf(request).ensureRunner()
}

/** `provide` is asked once for each route in `scope`. Its hooks run after the route's own, and before the scopes'. */
export function provideTerminateHooks (scope: FastifyInstance, provide: TerminateHookProvider): void {
  declarations.own(scope).hookProviders.push(provide)
}

/** Gives one request more terminate hooks, which run first. */
export function addTerminateHooks (request: AnyRequest, hooks: readonly TerminateHook[]): void {
  stateOf(request).ensureRunner().addTerminateHooks(hooks)
}

/** Returns a function that tells whether anything has answered or failed the request since this call. */
export function watchForResponse (request: AnyRequest): () => boolean {
  return stateOf(request).watchForResponse()
}

/** Has the request's response held for `step`, which gets it before the steps that were added earlier. */
export function holdResponse (request: AnyRequest, step: Step): void {
  enableHolding(stateOf(request)).addLayerStep(step)
}

/** For a step that has to answer before there is a response. */
export function holdEmpty (request: AnyRequest): HeldResponse {
  return enableHolding(stateOf(request)).holdEmpty()
}

/** Has these jobs stored before the request's response is sent, or before the command returns. */
export function setDurableJobs (runner: Runner, jobs: DurableJobs): void {
  runner.durableJobs = jobs
  if (!(runner.source instanceof RequestState)) return
  runner.source.route.noteDurableJob()
  enableHolding(runner.source)
}
