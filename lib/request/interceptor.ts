import type { AnyReply, RequestOutcome } from '../../types/core'

export type OnSendDone = (error: any, payload?: unknown) => void

/** The one point at which lib/hold plugs in. Only a request with layers, durable jobs or inline work has a gate. */
export interface Gate {
  /** A response has been held, so no handler may start. */
  readonly hasHeld: boolean
  /** A response is held, and `reply.sent` only pretends. */
  readonly isHolding: boolean
  /** Takes the place of the write in our `onSend` hook. */
  pass (reply: AnyReply, payload: unknown, done: OnSendDone): void
  /** Fastify will call no hooks for this request, as its client has gone and its handler has returned nothing. */
  passUnsent (done: () => void): void
  /** The reply for terminate hooks and `succeeded`, if not the request's own. */
  replyForApp (): AnyReply | undefined
  /** The reply on which `await reply` has to wait, if not the request's own. */
  replyToAwait (): AnyReply | undefined
  onEnded (outcome: RequestOutcome): void
}
