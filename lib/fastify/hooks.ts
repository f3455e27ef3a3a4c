import type { FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest } from '../../types/core'
import { contextOf, fallbackOf, type Hook, type HookName, type RouteContext } from './context'
import { inside, keysOf } from './keys'

// Puts hooks where `addHook` cannot.

export type HookDone = (error?: Error) => void
export type OnSendDone = (error: any, payload?: unknown) => void

/** Has `hook` run before the route's other hooks of that name. Adding it a second time has no effect. */
export function prependHook (context: RouteContext, name: HookName, hook: Hook): void {
  const hooks = context[name] ?? []
  if (!hooks.includes(hook)) context[name] = [hook, ...hooks]
}

/** Has `hook` run both before and after the route's other `preHandler` hooks. */
export function surroundPreHandlers (context: RouteContext, hook: Hook): void {
  context.preHandler = context.preHandler === null ? [hook] : [hook, ...context.preHandler, hook]
}

// The next two change the list in place, because the route's fallback shares it.

/** Has `hook` run after the route's other `onSend` hooks. Adding it a second time has no effect. */
export function appendOnSendHook (context: RouteContext, hook: Hook): void {
  const hooks = context.onSend!
  if (!hooks.includes(hook)) hooks.push(hook)
}

export function setOnlyOnSendHook (context: RouteContext, hook: Hook): void {
  context.onSend!.splice(0, Infinity, hook)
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
  const onClose: (hook: () => Promise<void>) => void = Reflect.get(scope, 'onClose')
  onClose.call(scope, hook)
}

interface OnSendCall {
  request: AnyRequest
  reply: AnyReply
  payload: unknown
  done: OnSendDone
}

/**
 * Fastify calls an `onSend` hook inside a `try`, and so catches what `reply.send` would throw for a response that
 * cannot be written. It calls the `then` of the hook's result at once, but outside that `try`. So this returns a hook
 * whose result is no promise, but an object whose `then` calls `hook`.
 */
export function outsideTry (hook: Hook, scope?: FastifyInstance): Hook {
  function then (this: OnSendCall): void {
    hook.call(scope, this.request, this.reply, this.payload, this.done)
  }
  const wrapper: Hook = (request, reply, payload, done) => ({ then, request, reply, payload, done })
  return Object.defineProperty(wrapper, 'name', { value: hook.name })
}
