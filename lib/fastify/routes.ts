import type { FastifyContextConfig, FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest } from '../../types/core'
import { observe } from '../support/observe'
import { expect, findKeys, inside, keysOf, type Private } from './keys'

const hookNames = ['onRequest', 'preValidation', 'preHandler', 'preSerialization', 'onSend', 'onError', 'onResponse'] as const

export type Hook = (request: AnyRequest, reply: AnyReply, ...rest: any[]) => unknown
type HookName = typeof hookNames[number]
export type ErrorHandler = (error: unknown, request: AnyRequest, reply: AnyReply) => unknown
type ErrorHandlers = { func?: ErrorHandler }

/** What Fastify knows of a route or not-found handler. */
export interface RouteContext extends Private, Record<HookName, Hook[] | null> {
  readonly server: FastifyInstance
  readonly config: FastifyContextConfig & { method?: string | string[], url?: string }
  handler: Hook
  /** The next one out is its prototype. */
  errorHandler: ErrorHandlers
}

const isFunction = (value: unknown): boolean => typeof value === 'function'

export function contextOf (request: AnyRequest): RouteContext {
  return inside(request)[keysOf(request, 'context').context]
}

/** The context to which `reply.callNotFound()` moves a request. Each route has one of its own, and a not-found handler none. */
export function fallbackOf (context: RouteContext): RouteContext | null {
  return context[keysOf(context, 'fallback').fallback]
}

function isKnown (context: Partial<RouteContext>): boolean {
  return isFunction(context.handler) && isFunction(context.errorHandler?.func) && isFunction(context.server?.addHook) && context.config !== undefined &&
    hookNames.every((name) => context[name] === null || Array.isArray(context[name]))
}

/**
 * Checks the app's Fastify. Returns a function that, once the app is ready, lists all its routes and not-found
 * handlers, and checks those too. `hasRoutes` says whether the app is known to have any.
 */
export function collectContexts (root: FastifyInstance, onNotFoundOptions: (options: unknown) => void): (hasRoutes: boolean) => RouteContext[] {
  const notFound = Object(inside(root)[findKeys(root).notFound])
  expect(root, isFunction(notFound.setNotFoundHandler) && isFunction(notFound.setContext) && Array.isArray(notFound.router?.routes), 'the known router for not-found handlers')
  expect(root, isFunction(Object(root).onClose), "avvio's method onClose")

  const routes: RouteContext[] = []
  observe(notFound, 'setNotFoundHandler', onNotFoundOptions)
  observe(notFound, 'setContext', (_scope, context) => routes.push(context))
  return function listContexts (hasRoutes) {
    const contexts = [...routes, ...new Set<RouteContext>(notFound.router.routes.map(({ store }: { store: unknown }) => Object(store)))]
    expect(root, routes.length > 0 || !hasRoutes, 'a call of setContext for each route')
    expect(root, contexts.every(isKnown), "the known members of a route's context")
    return contexts
  }
}

/** Gives one request other hooks than its route's, for whatever it sends from now on. */
export function replaceHooks (request: AnyRequest, hooks: Partial<Record<HookName, Hook[] | null>>): void {
  const keys = keysOf(request, 'context')
  const withHooks = (context: RouteContext): RouteContext => Object.assign(Object.create(context), hooks)
  const context = withHooks(contextOf(request))
  const fallback = fallbackOf(context)
  if (fallback !== null) context[keys.fallback] = withHooks(fallback)
  inside(request)[keys.context] = context
}

/** Adds an `onClose` hook through avvio's own method. Unlike `addHook`, that works on a running app. */
export function addLateCloseHook (scope: FastifyInstance, hook: () => Promise<void>): void {
  Object(scope).onClose(hook)
}

export function prependHook (context: RouteContext, name: HookName, hook: Hook): void {
  if (context[name]?.includes(hook) !== true) context[name] = [hook, ...context[name] ?? []]
}

/**
 * Fastify calls an `onSend` hook in a `try`, and so would catch what `reply.send` throws for a response that cannot
 * be written. This has `hook` called from the `then` of a result instead, which is outside that `try`.
 */
export function outsideTry (hook: Hook, scope: unknown): Hook {
  function then (this: { request: AnyRequest, reply: AnyReply, payload: unknown, done: unknown }): void {
    hook.call(scope, this.request, this.reply, this.payload, this.done)
  }
  const caller: Hook = (request, reply, payload, done) => ({ then, request, reply, payload, done })
  return Object.defineProperty(caller, 'name', { value: hook.name })
}

const originals = new WeakMap<Function, Function>()

/** Has a context's handler and error handlers called through wrappers. The chain of error handlers is shared, so it is copied. */
export function wrapHandlers (context: RouteContext, wrapHandler: (handler: Hook) => Hook, wrapErrorHandler: (handler: ErrorHandler) => ErrorHandler): void {
  function wrap<Fn extends Function> (fn: Fn, wrapper: (fn: Fn) => Fn): Fn {
    const original = (originals.get(fn) ?? fn) as Fn
    const wrapped = Object.defineProperty(wrapper(original), 'name', { value: original.name })
    originals.set(wrapped, original)
    return wrapped
  }
  const copy = (link: ErrorHandlers): ErrorHandlers => link.func === undefined
    ? link
    : Object.assign(Object.create(copy(Object.getPrototypeOf(link))), link, { func: wrap(link.func, wrapErrorHandler) })

  context.handler = wrap(context.handler, wrapHandler)
  context.errorHandler = copy(context.errorHandler)
}
