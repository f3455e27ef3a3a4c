import type { AnyReply, RequestOutcome } from '../../types/core'
import { isDisconnected } from '../fastify/connection'
import type { OnSendDone } from '../fastify/hooks'
import type { ResponseInterceptor } from '../request/interceptor'
import { continueOnSend } from '../request/response'
import type { RequestState } from '../request/state'
import { logProblem } from '../run/report'
import { hasOtherSendHooks } from '../scope/send-hooks'
import { nextMicrotask } from '../support/async'
import { discard, isStream } from '../support/payload'
import { BeforeResponse, hasWorkBeforeResponse } from './before-response'
import { HandlerEnd } from './handler-end'
import { HeldResponse, type HoldPurpose, type Step } from './held-response'

/**
 * Decides when one request's response is held. That can happen twice:
 *
 * 1. For its layers, in the plugin's own `onSend` hook.
 * 2. For its durable jobs and its inline work, after the app's last `onSend` hook.
 *
 * On bare Fastify the first response would have left by then. So the holder also sees to it that no later one wins.
 */
export class ResponseHolder implements ResponseInterceptor {
  readonly #state: RequestState
  #layerSteps: Step[] | undefined
  #beforeResponse: BeforeResponse | undefined
  /** The response that was held last. It may have been released since. */
  #lastHeld: HeldResponse | undefined
  #handlerEnd: HandlerEnd | undefined
  /** Set when the first response goes on towards the socket. It tells whether an error has taken its place since. */
  #hasAnotherBegun: (() => boolean) | undefined

  constructor (state: RequestState) {
    this.#state = state
    state.connection?.pollForClose()
  }

  get hasEverHeld (): boolean {
    return this.#lastHeld !== undefined
  }

  /** This is false once a step has answered on the raw response, although `held` is still there. */
  get isHolding (): boolean {
    return this.#lastHeld?.isTooLateToChange === false
  }

  /** The response that is held now. */
  get held (): HeldResponse | undefined {
    return this.#lastHeld?.phase === 'released' ? undefined : this.#lastHeld
  }

  /** The first response is streaming or passing the app's hooks, and its client is waiting. It still has to win. */
  get isFirstResponseUnderWay (): boolean {
    if (this.#hasAnotherBegun === undefined || this.#hasAnotherBegun()) return false
    const { request, reply } = this.#state
    return !reply!.sent && !isDisconnected(request.raw)
  }

  /** `step` gets the response before the steps that were added earlier. */
  addLayerStep (step: Step): void {
    if (this.#layerSteps === undefined) this.#layerSteps = [step]
    else this.#layerSteps.unshift(step)
  }

  /** Seals a reply that has no response yet, so that a layer can answer in the place of a handler still at work. */
  holdEmpty (): HeldResponse {
    this.#lastHeld = this.#createHeld('layers')
    return this.#lastHeld
  }

  intercept (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    // Middleware does not run again for the 503 of a job that could not be stored.
    const isPastLayers = this.held?.purpose === 'jobs and inline work'
    if (this.#layerSteps !== undefined && !isPastLayers) return this.#hold('layers', reply, payload, done)

    if (hasWorkBeforeResponse(this.#state)) this.#hasAnotherBegun = this.#state.watchForResponse()
    continueOnSend(this.#state, reply.raw, payload, done)
  }

  interceptLast (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    if (hasWorkBeforeResponse(this.#state)) this.#hold('jobs and inline work', reply, payload, done)
    else done(null, payload)
  }

  interceptEmpty (done: () => void): void {
    const reply = this.held?.replacement ?? this.#state.reply!
    this.intercept(reply, undefined, () => this.interceptLast(reply, undefined, done))
  }

  replyForApp (): AnyReply | undefined {
    return this.held?.headersView()
  }

  /** `await reply` waits for a held response only if it would have waited on bare Fastify. */
  replyToAwait (): AnyReply | undefined {
    this.#handlerEnd?.onReplyAwaited()
    const { held } = this
    // Inline work that awaits the reply would wait for itself.
    if (held === undefined || this.#beforeResponse?.isRunningInlineWork === true) return

    const hasHooksAhead = held.purpose === 'layers' && hasOtherSendHooks(this.#state.route.context)
    if (isStream(held.payload) || hasHooksAhead) return held.view()
  }

  onOutcome ({ error, aborted }: RequestOutcome): void {
    const state = this.#state
    const isFinal = state.phase === 'ended'
    if (isFinal && !this.hasEverHeld) return this.#endLayersAfterHandler(error)

    // A replacement that Fastify has written without its hooks will not come back to us.
    if (isFinal && this.held?.phase === 'replacing') this.held.drop()
    if (this.held === undefined) this.#endLayers(error)

    // Without the hold, the response would have been sent before anyone awaited it.
    // Now that the client has left, Fastify will not end those waits.
    if (aborted && this.hasEverHeld) {
      nextMicrotask().then(() => {
        if (state.reply!.raw.writableEnded) state.handlers.endReplyWaits()
      })
    }
  }

  /** `reply` is the request's own or, for a replacement, a view of it. */
  #hold (purpose: HoldPurpose, reply: AnyReply, payload: unknown, done: OnSendDone): void {
    const state = this.#state
    const { held } = this

    if (held === undefined && state.reply!.sent) {
      // The app has hijacked the reply or written to it, while a slow hook had this response.
      continueOnSend(state, state.reply!.raw, payload, done)
    } else if (held === undefined || reply === held.replacement) {
      this.#lastHeld = held ?? this.#createHeld(purpose)
      this.#lastHeld.begin(payload, state.lastError, done)
    } else if (!held.hasPayload(payload)) {
      // This is a second response, which was behind a slow hook when the first was held.
      discard(payload)
    }
  }

  #createHeld (purpose: HoldPurpose): HeldResponse {
    return new HeldResponse(this.#state, {
      purpose,
      steps: this.#stepsFor(purpose),
      write: (payload, done) => this.#write(payload, done),
      onNeverReplaced: (error) => this.#giveUp(error)
    })
  }

  #stepsFor (purpose: HoldPurpose): Step[] {
    if (purpose === 'layers') return this.#layerSteps!
    this.#beforeResponse ??= new BeforeResponse(this.#state)
    return [this.#beforeResponse]
  }

  #write (payload: unknown, done: OnSendDone): void {
    const state = this.#state
    this.#hasAnotherBegun = state.watchForResponse()
    try {
      continueOnSend(state, state.reply!.raw, payload, done)
    } catch (error) {
      // Such as an invalid header. The caller of `reply.send` is no longer there to catch it.
      done(error)
    }
  }

  /** The app has answered on the raw response, and its handler may still be at work. */
  #endLayersAfterHandler (error: unknown): void {
    if (this.#layerSteps === undefined) return
    this.#handlerEnd = new HandlerEnd(this.#state, (thrown) => {
      // If a response has come after all, the layers have had their turns with it.
      if (!this.hasEverHeld) this.#endLayers(thrown ?? error)
    })
  }

  #endLayers (error: unknown): void {
    for (const step of this.#layerSteps ?? []) step.onEnded?.(error)
  }

  /** The error handler or a wrapper of `send` has failed to send, so neither is asked again. */
  #giveUp (error: Error): void {
    logProblem(this.#state, 'error', { err: error }, 'a held response was never replaced')
    this.#lastHeld!.drop()
    this.#endLayers(error)

    const raw = this.#state.raw!
    raw.statusCode = 500
    raw.end()
  }
}

/** From the first call on, the request's response may be held. */
export function enableHolding (state: RequestState): ResponseHolder {
  state.interceptor ??= new ResponseHolder(state)
  return state.interceptor as ResponseHolder
}
