import type { AnyReply, AnyRequest } from '../../types/core'
import type { RouteContext } from '../fastify/context'
import { appendOnSendHook, outsideTry, prependHook, type HookDone, type OnSendDone } from '../fastify/hooks'
import { clearErrorFlag, replaceSend, sendThroughFastify } from '../fastify/reply'
import { existingStateOf } from '../request/state'
import { stateOf } from '../request/track'
import { enableHolding, ResponseHolder } from './holder'

// The hooks that a route gets at boot if its responses may be held. No other route pays for them.

export function prepareForLayers (context: RouteContext): void {
  prependHook(context, 'onRequest', deferReplaceSend)
}

/** The app's own `onSend` hooks come before the hold, and so run when they would without us. */
export function prepareForWorkBeforeResponse (context: RouteContext): void {
  prependHook(context, 'onRequest', deferReplaceSend)
  appendOnSendHook(context, lastOnSendHook)
}

export function prepareForInlineWork (context: RouteContext): void {
  prependHook(context, 'onRequest', deferInline)
  prepareForWorkBeforeResponse(context)
}

function deferInline (request: AnyRequest, _reply: AnyReply, done: HookDone): void {
  enableHolding(stateOf(request))
  done()
}

function deferReplaceSend (_request: AnyRequest, reply: AnyReply, done: HookDone): void {
  replaceSend(reply, send)
  done()
}

/** Every send passes here, because this lies beneath any wrapper that the app puts around `reply.send`. */
function send (this: AnyReply, payload?: any): AnyReply {
  const holder = existingStateOf(this.request)?.interceptor
  if (!(holder instanceof ResponseHolder)) return sendThroughFastify(this, payload)

  const reply = holder.held?.claimSend() ?? this
  // As on bare Fastify, `handlerTimeout` may still take over from a response that is behind a slow hook.
  const isTimeout = payload?.code === 'FST_ERR_HANDLER_TIMEOUT'
  if (isTimeout || !holder.isFirstResponseUnderWay) return sendThroughFastify(reply, payload)

  // The first response wins, so this one is ignored.
  clearErrorFlag(reply)
  return reply
}

function deferBeforeWrite (request: AnyRequest, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  const { interceptor } = stateOf(request)
  if (interceptor === undefined) done(null, payload)
  else interceptor.interceptLast(reply, payload, done)
}

const lastOnSendHook = outsideTry(deferBeforeWrite)
