import type { AnyReply, RequestOutcome } from '../../types/core'
import type { OnSendDone } from '../fastify/hooks'

/**
 * The one point at which lib/hold plugs in, so that a plain request never enters that folder.
 * Only a request with layers, durable jobs or inline work has an interceptor.
 */
export interface ResponseInterceptor {
  /** A response has been held at some time, so no handler may start any more. */
  readonly hasEverHeld: boolean
  /** A response is held now, and `reply.sent` only pretends. */
  readonly isHolding: boolean

  /** Takes a response in our own `onSend` hook, where the layers have their turns. */
  intercept (reply: AnyReply, payload: unknown, done: OnSendDone): void
  /** Takes it again after the app's last `onSend` hook, where jobs are stored and inline work runs. */
  interceptLast (reply: AnyReply, payload: unknown, done: OnSendDone): void
  /** Does both for a request for which Fastify will call no hooks. */
  interceptEmpty (done: () => void): void
  onOutcome (outcome: RequestOutcome): void

  /** The reply to give to terminate hooks and `succeeded`, if that is not the request's own. */
  replyForApp (): AnyReply | undefined
  /** The reply for which `await reply` has to wait, if that is not the request's own. */
  replyToAwait (): AnyReply | undefined
}
