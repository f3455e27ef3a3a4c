import type { AnyReply, AnyRequest } from '../../types/core'
import { prependHook, type RouteContext } from '../fastify/routes'
import { forgetError } from '../fastify/seal'
import { schedulerOf, settingsOf } from '../scope/route'
import { existingGate, gateOf, holdLast } from './gate'

// The hooks that a route gets at boot if its responses may be held. No other route pays for them.

/** Lies beneath any wrapper that the app puts around `reply.send`, so every send passes here, whatever it was bound to. */
function send (this: AnyReply, payload?: any): AnyReply {
  const gate = existingGate(this.request)
  const reply = gate?.holding?.claimSend() ?? this
  if (gate?.isUnderWay !== true || payload?.code === 'FST_ERR_HANDLER_TIMEOUT') return Object.getPrototypeOf(reply).send.call(reply, payload)
  forgetError(reply)
  return reply
}

function deferWatchSend (_request: AnyRequest, reply: AnyReply, done: () => void): void {
  reply.send = send
  done()
}

function deferInline (request: AnyRequest, _reply: AnyReply, done: () => void): void {
  gateOf(request)
  done()
}

export function prepareForLayers (context: RouteContext): void {
  prependHook(context, 'onRequest', deferWatchSend)
}

/** For durable jobs and inline work. The app's own `onSend` hooks come first, and so run when they would without us. */
export function prepareForEarlyWork (context: RouteContext): void {
  const hooks = context.onSend!
  prepareForLayers(context)
  if (hooks.at(-1) !== holdLast) hooks.push(holdLast) // in place, because the fallback context shares the list
}

export function prepareInlineRoutes (contexts: readonly RouteContext[]): void {
  for (const context of contexts) {
    if (schedulerOf(context.server) === undefined || !(context.config.defer?.inline ?? settingsOf(context.server).inline)) continue
    prependHook(context, 'onRequest', deferInline)
    prepareForEarlyWork(context)
  }
}
