import type { AnyReply, AnyRequest } from '../../types/core'
import { addTerminateHooks, contextOf, fallbackOf, prepareForLayers, prependHook, routeOf, type App, type RouteContext } from '../add-on'
import { prepareToCarry } from './async-context'
import { isInReach, planOf, planOfRoute, type Plan } from './plan'
import { checkApp } from './misplaced'
import { isSame } from './registry'
import { enter } from './pipeline'
import { warnOfUnusedGuards } from './unused'

type Done = (error?: Error) => void

/** After `reply.callNotFound()`, Fastify runs only the not-found handler's `preHandler` hooks. This is the first of them. */
function deferNotFoundMiddleware (request: AnyRequest, reply: AnyReply, done: Done): void {
  const { stages, terminating, error } = planOf(contextOf(request))
  if (error !== undefined) return done(error)
  const listed = planOfRoute(routeOf(request)).terminating
  addTerminateHooks(request, terminating.flatMap((parts) => listed.some((other) => isSame(parts, other)) ? [] : parts.terminate!))
  enter(request, reply, stages, done)
}

const hasLayers = ({ stages }: Plan): boolean => stages.some(({ kind }) => kind === 'layer')

/** Whether any hook may come between ours and the handler. */
function hasLaterHooks ({ preValidation, preHandler }: RouteContext, hook: Plan['hook']): boolean {
  if (hook === 'preHandler') return preHandler!.length > 1
  return hook === 'onRequest' || preValidation!.length > 1 || preHandler !== null
}

function prepare (context: RouteContext): void {
  const plan = planOf(context)
  const fallback = fallbackOf(context)
  const isFallbackGuarded = fallback !== null && isInReach(fallback.server)
  const holdsForFallback = isFallbackGuarded && hasLayers(planOf(fallback))

  if (hasLayers(plan) || holdsForFallback) prepareForLayers(context)
  if (hasLayers(plan) && hasLaterHooks(context, plan.hook)) prepareToCarry(context)
  if (holdsForFallback && fallback.preHandler !== null) prepareToCarry(fallback)
  if (isFallbackGuarded) prependHook(fallback, 'preHandler', deferNotFoundMiddleware)
}

/** Checks all the routes of a ready app, and gives each the hooks that its middleware needs. */
export function setUpRoutes (contexts: readonly RouteContext[], app: App): void {
  checkApp(contexts, app)
  warnOfUnusedGuards(contexts, app)
  contexts.forEach(prepare)
}
