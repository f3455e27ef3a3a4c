import type { AnyReply } from '../../types/core'
import { Overloaded } from '../support/errors'
import type { RequestState } from './state'
import { trackReply } from './track'

const overloaded = new Overloaded()

const body = JSON.stringify({
  statusCode: 503,
  code: overloaded.code,
  error: 'Service Unavailable',
  message: overloaded.message
})

/** Answers by itself, as Fastify does while it closes. The error handler would log every one of these requests. */
export function refuseForOverload (state: RequestState, reply: AnyReply): void {
  // This attaches the reply without the route's terminate hooks, which would only add to the overload.
  trackReply(state, reply)
  state.ensureRunner().dropAllWork()
  state.route.scheduler.onRejected(state, overloaded)
  reply.code(503).header('retry-after', 1).type('application/json; charset=utf-8').send(body)
}
