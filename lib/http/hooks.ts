import type { AnyReply } from '../../types/core'
import { bindRequest } from '../ambient'
import { closeWatcher, isDisconnected } from './connection'
import { exchangeOf, kExchange, kHandlerStarted, kReply, routeOf, type Request } from './exchange'
import { Stage, type Proceed } from './gate'
import { inlineStep } from './inline'
import { mustRefuse, refuse } from './overload'
import { isStream } from './payload'
import { TerminateHooks } from './terminate'

// Fastify's events, passed on to the request's exchange. An ordinary request without work has none.

type Done = (error?: Error) => void

const watchClose = closeWatcher(function onClose (reply) {
  const request: Request = reply.request
  if (request[kExchange] !== undefined || !reply.raw.writableEnded) exchangeOf(request).watcher.onClose()
  routeOf(request).runner.requestEnded()
})

function watch (request: Request, reply: AnyReply): void {
  request[kReply] = reply
  request[kExchange]?.onReply(reply)
  routeOf(request).runner.requestBegan()
  watchClose(reply)
}

/** Called by whichever of our hooks comes first: an earlier `onRequest` hook that replies skips ours. */
function admit (request: Request, reply: AnyReply): void {
  watch(request, reply)
  const { hooks, settings } = routeOf(request)
  if (hooks.length > 0) {
    const exchange = exchangeOf(request)
    exchange.work.setHooks(exchange.hooks = new TerminateHooks(hooks, reply))
  }
  if (settings.inline) {
    const exchange = exchangeOf(request)
    exchange.addStep(Stage.inline, inlineStep(exchange))
  }
}

export function onRequest (request: Request, reply: AnyReply, done: Done): void {
  // A scope that registered the plugin before its parent did has our hooks twice.
  if (request[kReply] !== undefined) return done()
  const route = routeOf(request)
  if (mustRefuse(route)) {
    watch(request, reply)
    return refuse(reply)
  }
  admit(request, reply)
  done(route.error)
}

export function bindAmbient (request: Request, _reply: AnyReply, done: Done): void {
  if (routeOf(request).settings.ambient) bindRequest(request)
  done()
}

export function onError (request: Request, reply: AnyReply, error: unknown, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply)
  exchangeOf(request).watcher.onError(error)
  done()
}

export function onSend (request: Request, reply: AnyReply, payload: unknown, done: (error: any, payload?: unknown) => void): void {
  if (request[kReply] === undefined) admit(request, reply)
  // A stream is watched even without work: it may break, and only then defer.
  if (request[kExchange] === undefined && !isStream(payload)) done(null, payload)
  else exchangeOf(request).onSend(payload, done as Proceed)
}

export function onResponse (request: Request, reply: AnyReply, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply)
  request[kExchange]?.watcher.onResponse(reply)
  done()
}

export function onHandlerStart (message: unknown): void {
  const { request } = message as { request: Request }
  if (request[kReply] === undefined) return
  request[kHandlerStarted] = true
  request[kExchange]?.hooks?.captureContext()
}

export function onHandlerSettled (message: unknown): void {
  const { request, reply } = message as { request: Request, reply: AnyReply }
  if (request[kReply] === undefined) return
  // Fastify goes by the socket's state, which changes before its close event.
  if (isDisconnected(request) && !reply.raw.writableEnded) exchangeOf(request).watcher.onClose()
  request[kExchange]?.onHandlerSettled()
}
