import type { FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest, TerminateHook } from '../../types/core'
import {
  addTerminateHooks, contextOf, fallbackOf, prepareForLayers, prependHook, routeOf, type RouteConfig, type RouteContext
} from '../add-on'
import { addRestoringHooks } from './async-context'
import { hasRunMiddleware, runStages } from './pipeline'
import { planFor, planOfContext, planOfRoute, type Plan } from './plan'
import { includesMiddleware } from './registry'
import { hasMiddlewarePlugin } from './scopes'
import type { HookDone } from './stage'

// The Fastify hooks through which middleware runs, and which routes get them.

/** Makes the hook that runs a route's middleware. Scopes may differ in `hook`, so a route can have several of them. */
export function middlewareHookFor (hook: Plan['hook']) {
  return function deferMiddleware (request: AnyRequest, reply: AnyReply, done: HookDone): void {
    const plan = planOfRoute(routeOf(request))
    if (plan.hook !== hook) return done()
    // `reply.callNotFound()` runs `preHandler` hooks a second time.
    if (hasRunMiddleware(request)) return done()
    if (plan.error !== undefined) return done(plan.error)
    runStages(request, reply, plan.stages, done)
  }
}

export function middlewareTerminateHooks (scope: FastifyInstance, config: RouteConfig): readonly TerminateHook[] {
  return planFor(scope, config).terminable.map(({ terminate }) => terminate)
}

/** Runs the not-found handler's middleware for a request that `reply.callNotFound()` has passed on. */
function deferNotFoundMiddleware (request: AnyRequest, reply: AnyReply, done: HookDone): void {
  const plan = planOfContext(contextOf(request))
  if (plan.error !== undefined) return done(plan.error)

  const ofRoute = planOfRoute(routeOf(request)).terminable
  const additional = plan.terminable.filter((terminable) => !includesMiddleware(ofRoute, terminable))
  addTerminateHooks(request, additional.map(({ terminate }) => terminate))
  runStages(request, reply, plan.stages, done)
}

/** The not-found handler to which the route's `reply.callNotFound()` leads, if that can have middleware. */
function notFoundContextOf (context: RouteContext): RouteContext | undefined {
  const notFound = fallbackOf(context)
  return notFound !== null && hasMiddlewarePlugin(notFound.server) ? notFound : undefined
}

/** After `reply.callNotFound()`, Fastify runs only `preHandler` hooks, so ours becomes the first of those. */
export function addNotFoundHook (context: RouteContext): void {
  const notFound = notFoundContextOf(context)
  if (notFound !== undefined) prependHook(notFound, 'preHandler', deferNotFoundMiddleware)
}

/** Only a route whose requests may pass a layer pays for these hooks. */
export function addHooksForLayers (context: RouteContext): void {
  const plan = planOfContext(context)
  if (hasLayers(plan)) {
    prepareForLayers(context)
    if (hasHooksAfter(plan.hook, context)) addRestoringHooks(context)
  }

  const notFound = notFoundContextOf(context)
  if (notFound !== undefined && hasLayers(planOfContext(notFound))) {
    prepareForLayers(context)
    if (notFound.preHandler !== null) addRestoringHooks(notFound)
  }
}

function hasLayers ({ stages }: Plan): boolean {
  return stages.some(({ kind }) => kind === 'layer')
}

/** Whether anything may come between our hook and the handler. Our hook is itself in the list of its name. */
function hasHooksAfter (hook: Plan['hook'], { preValidation, preHandler }: RouteContext): boolean {
  if (hook === 'onRequest') return true
  if (hook === 'preHandler') return preHandler!.length > 1
  return preValidation!.length > 1 || preHandler !== null
}
