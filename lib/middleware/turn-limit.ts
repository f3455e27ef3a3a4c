import type { AnyReply, AnyRequest } from '../../types/core'
import { routeOf } from '../add-on'
import { quote } from '../support/validate'
import { HandlerTimeout, TurnTimeout } from './errors'

// Fastify's `handlerTimeout` stands down for a reply that looks sent, as a held one does.
// So we enforce what is left of it on each layer's turn, or else the route's `timeout`.

/** The milliseconds that `handlerTimeout` still allows. A response that is the answer to that timeout has no limit. */
function timeLeftForHandler (request: AnyRequest, reply: AnyReply, responseError: unknown): number {
  const { handlerTimeout = 0 } = request.routeOptions
  const { code }: { code?: unknown } = responseError ?? {}
  const isRunning = handlerTimeout > 0 && code !== 'FST_ERR_HANDLER_TIMEOUT' && !request.signal.aborted
  return isRunning ? handlerTimeout - reply.elapsedTime : Infinity
}

/** Starts the timer for a layer's turn, if the route has a limit. `responseError` is what the response was made for. */
export function limitTurn (
  reply: AnyReply,
  layerName: string,
  responseError: unknown,
  onTimeout: (error: Error) => void
): NodeJS.Timeout | undefined {
  const { request } = reply
  const { timeout } = routeOf(request).settings
  const timeLeft = timeLeftForHandler(request, reply, responseError)

  if (timeout > 0 && timeout < timeLeft) {
    return setTimeout(() => onTimeout(new TurnTimeout(quote(layerName), timeout)), timeout)
  }
  if (timeLeft === Infinity) return undefined
  const { handlerTimeout, url } = request.routeOptions
  return setTimeout(() => onTimeout(new HandlerTimeout(handlerTimeout, url)), Math.max(timeLeft, 0))
}
