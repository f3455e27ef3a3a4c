import type { FastifyContextConfig, FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest } from '../../types/core'
import { findKeys, inside, keysOf, requireMember, type Private } from './keys'
import { observe } from './observe'

// A route's "context" is Fastify's private record of it: its handler, its hooks and its config.

const hookNames = [
  'onRequest', 'preValidation', 'preHandler', 'preSerialization', 'onSend', 'onError', 'onResponse'
] as const

export type HookName = typeof hookNames[number]
export type Hook = (request: AnyRequest, reply: AnyReply, ...rest: any[]) => unknown
export type Handler = (request: AnyRequest, reply: AnyReply) => unknown
export type ErrorHandler = (error: unknown, request: AnyRequest, reply: AnyReply) => unknown

/** One error handler. Its prototype is the next one out, and the last has no `func`. */
export interface ErrorHandlerChain {
  func?: ErrorHandler
}

/** The context of a route or of a not-found handler. A list of hooks is `null` if it is empty. */
export interface RouteContext extends Private, Record<HookName, Hook[] | null> {
  readonly server: FastifyInstance
  readonly config: FastifyContextConfig & { method?: string | string[], url?: string }
  handler: Handler
  errorHandler: ErrorHandlerChain
}

export function contextOf (request: AnyRequest): RouteContext {
  return inside(request)[keysOf(request, 'context').context]
}

/**
 * The context to which `reply.callNotFound()` moves a request. Each route has one of its own, which inherits from
 * that of the not-found handler and shares the route's list of `onSend` hooks. A not-found handler has none.
 */
export function fallbackOf (context: RouteContext): RouteContext | null {
  return context[keysOf(context, 'fallback').fallback]
}

function isFunction (value: unknown): boolean {
  return typeof value === 'function'
}

function hasKnownMembers (context: Partial<RouteContext> | undefined): boolean {
  return isFunction(context?.handler) &&
    isFunction(context?.errorHandler?.func) &&
    isFunction(context?.server?.addHook) &&
    context?.config !== undefined &&
    hookNames.every((name) => context[name] === null || Array.isArray(context[name]))
}

/** Lists all of a ready app's contexts, and checks them. `hasRoutes` says whether the app is known to have a route. */
type ListContexts = (hasRoutes: boolean) => RouteContext[]

/** Checks the app's Fastify, and begins to collect the contexts of its routes and not-found handlers. */
export function collectContexts (root: FastifyInstance, onNotFoundOptions: (options: unknown) => void): ListContexts {
  const notFound = inside(root)[findKeys(root).notFound]
  const isKnownRouter = isFunction(notFound?.setNotFoundHandler) &&
    isFunction(notFound.setContext) &&
    Array.isArray(notFound.router?.routes)
  requireMember(root, isKnownRouter, 'the known router for not-found handlers')
  requireMember(root, isFunction(Reflect.get(root, 'onClose')), "avvio's method onClose")

  // Fastify calls `setContext` once for each route, to give the route its fallback.
  const routes: RouteContext[] = []
  observe(notFound, 'setContext', (_scope, context) => routes.push(context))
  observe(notFound, 'setNotFoundHandler', onNotFoundOptions)

  return function listContexts (hasRoutes) {
    const notFoundRoutes: Array<{ store: RouteContext }> = notFound.router.routes
    const notFoundHandlers = new Set(notFoundRoutes.map((route) => route.store))
    const contexts = [...routes, ...notFoundHandlers]
    requireMember(root, routes.length > 0 || !hasRoutes, 'a call of setContext for each route')
    requireMember(root, contexts.every(hasKnownMembers), "the known members of a route's context")
    return contexts
  }
}
