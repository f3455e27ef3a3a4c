import type { FastifyInstance } from 'fastify'
import type { AnyRequest, TerminateHook } from '../types/core'
import { gateOf } from './hold/gate'
import type { HeldResponse, Step } from './hold/held-response'
import { Exchange } from './request/exchange'
import { exchangeOf } from './request/track'
import { declarations, schedulerOf, type Route } from './scope/route'
import type { Participant, Run } from './run/run'
import { MissingCore } from './support/errors'

// What middleware/ and queue/ may ask of the core. None of it is public.

export { currentRun, noScopeError } from './ambient'
export { runCommand } from './command'
export { DeferredCallback, type Delegate } from './deferred/callback'
export { dropHeaders, removeHeader, type HeaderKind } from './hold/headers'
export type { HeldResponse, Step } from './hold/held-response'
export { prepareForEarlyWork, prepareForLayers } from './hold/routes'
export { ReplyView } from './hold/view'
export { appOf, onRoutesReady, type App } from './scope/app'
export { wasCutShort } from './request/connection'
export { routeOf } from './request/track'
export { warnAtBoot, warnOfConfig } from './scope/warnings'
export { currentStores, runWithStores, type Stores } from './fastify/stores'
export { addLateCloseHook, contextOf, fallbackOf, prependHook, type RouteContext } from './fastify/routes'
export { describeRoute, schedulerOf, settingsOf, type Route, type RouteConfig } from './scope/route'
export { Scoped } from './scope/scoped'
export { countSends } from './request/slots'
export { describeWork, functionName, logProblem, report, type Label, type Source } from './run/report'
export type { Participant, Run, RunSource, Settings } from './run/run'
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
  gateOf(request).addLayers(step)
}

/** For a step that has to answer before there is a response. */
export function holdEmpty (request: AnyRequest): HeldResponse {
  return gateOf(request).holdEmpty()
}

export function runOf (request: AnyRequest): Run {
  return exchangeOf(request).run
}

/** Has `participant` asked before the request's response is sent, or before the command returns. */
export function addParticipant (run: Run, participant: Participant): void {
  run.participant = participant
  if (!(run.source instanceof Exchange)) return
  run.source.route.hasDeferred = true
  gateOf(run.source.request)
}
