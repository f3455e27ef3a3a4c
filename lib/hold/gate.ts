import type { Readable } from 'node:stream'
import type { AnyReply, AnyRequest, RequestOutcome } from '../../types/core'
import { outsideTry } from '../fastify/routes'
import { isDisconnected } from '../request/connection'
import type { Exchange, Request } from '../request/exchange'
import type { Gate, OnSendDone } from '../request/interceptor'
import { deferOnSend, exchangeOf } from '../request/track'
import { hasOtherSendHooks } from '../scope/send-hooks'
import { kSlots } from '../request/slots'
import { logProblem } from '../run/report'
import { nextMicrotask } from '../support/async'
import { NoReplacement } from '../support/errors'
import { discard, isStream } from '../support/payload'
import { EarlyWork } from './early-work'
import { HandlerEnd } from './handler-end'
import { HeldResponse, type Holder, type Step } from './held-response'

/** Holds one request's response: for its layers in the plugin's own `onSend` hook, and for its early work after the app's last one. */
export class ResponseGate implements Gate, Holder {
  readonly #exchange: Exchange
  #layers: Step[] | undefined
  #early: [EarlyWork] | undefined
  #held: HeldResponse | undefined
  #handlerEnd: HandlerEnd | undefined
  /** The count of sends when a response went on that Fastify has still to write. */
  #sendsAtRelease: number | undefined

  constructor (exchange: Exchange) {
    this.#exchange = exchange
  }

  get hasHeld (): boolean {
    return this.#held !== undefined
  }

  get isHolding (): boolean {
    return this.#held?.isBypassed === false
  }

  get holding (): HeldResponse | undefined {
    return this.#held?.phase === 'released' ? undefined : this.#held
  }

  get #earlyWork (): [EarlyWork] {
    return (this.#early ??= [new EarlyWork(this.#exchange, ownSendHooks)])
  }

  /** The first response goes on winning while it streams or passes other hooks, unless it fails there or its client goes. */
  get isUnderWay (): boolean {
    const { request, reply, slots } = this.#exchange
    return this.#sendsAtRelease === slots.sends && !reply!.sent && !isDisconnected(request)
  }

  /** `step` comes before those that were added earlier. */
  addLayers (step: Step): void {
    if (this.#layers === undefined) this.#layers = [step]
    else this.#layers.unshift(step)
  }

  pass (sendingOn: AnyReply, payload: unknown, done: OnSendDone): void {
    const { slots, watcher } = this.#exchange
    // The layers have had their turns with whatever the early work replaces.
    if (this.#layers !== undefined && (this.holding?.steps ?? this.#layers) === this.#layers) return this.#hold(this.#layers, sendingOn, payload, done)
    if (this.#earlyWork[0].isNeeded) this.#sendsAtRelease = slots.sends
    watcher.write(sendingOn.raw, payload, done)
  }

  passLast (sendingOn: AnyReply, payload: unknown, done: OnSendDone): void {
    if (this.#earlyWork[0].isNeeded) this.#hold(this.#earlyWork, sendingOn, payload, done)
    else done(null, payload)
  }

  passUnsent (done: () => void): void {
    const sendingOn = this.holding?.replacement ?? this.#exchange.reply!
    this.pass(sendingOn, undefined, () => this.passLast(sendingOn, undefined, done))
  }

  /** Seals a reply that has no response yet, so that a layer can answer in the place of a handler that is still at work. */
  holdEmpty (): HeldResponse {
    return (this.#held = new HeldResponse(this.#exchange.reply!, this.#layers!, this))
  }

  replyForApp (): AnyReply | undefined {
    return this.holding?.headersView()
  }

  /** `await reply` on a held response waits only if it would without us: for a stream, or for hooks that it has still to pass. Inline work must not. */
  replyToAwait (): AnyReply | undefined {
    const { holding } = this
    this.#handlerEnd?.onReplyAwaited()
    if (holding === undefined || this.#early?.[0].runsInline === true) return
    if (isStream(holding.payload) || (holding.steps === this.#layers && hasOtherSendHooks(this.#exchange.route.context))) return holding.view()
  }

  onEnded ({ error, aborted }: RequestOutcome): void {
    const exchange = this.#exchange
    if (!this.hasHeld && exchange.watcher.phase === 'ended') {
      if (this.#layers !== undefined) this.#handlerEnd = new HandlerEnd(exchange, (thrown) => this.hasHeld || this.#endLayers(thrown ?? error))
      return
    }
    // A replacement that Fastify wrote without its hooks will not come back.
    if (this.#held?.phase === 'replacing' && exchange.watcher.phase === 'ended') this.#held.abandon()
    if (this.holding === undefined) this.#endLayers(error)
    // Without the hold it would have been sent before anyone waited, and Fastify ends no wait once the client has gone.
    if (aborted && this.hasHeld) nextMicrotask().then(() => exchange.reply!.raw.writableEnded && exchange.handlers.endReplyWaits())
  }

  limitReplacement (): NodeJS.Timeout | undefined {
    const { timeout } = this.#exchange.route.settings
    if (timeout > 0) return setTimeout(() => this.#giveUp(new NoReplacement(timeout)), timeout)
  }

  watchStream (stream: Readable): void {
    this.#exchange.watchStream(stream)
  }

  write (payload: unknown, done: OnSendDone): void {
    const { slots, reply, watcher } = this.#exchange
    this.#sendsAtRelease = slots.sends
    try {
      watcher.write(reply!.raw, payload, done)
    } catch (error) {
      done(error) // such as an invalid header, with no caller left on the stack to catch it
    }
  }

  /** `sendingOn` is the request's own reply or, for a replacement, a view of it. */
  #hold (steps: readonly Step[], sendingOn: AnyReply, payload: unknown, done: OnSendDone): void {
    const { holding } = this
    const { reply, watcher } = this.#exchange
    if (holding === undefined && reply!.sent) {
      watcher.write(reply!.raw, payload, done)
    } else if (holding === undefined || sendingOn === holding.replacement) {
      this.#held = holding ?? new HeldResponse(reply!, steps, this)
      this.#held.begin(payload, watcher.lastError, done)
    } else if (!holding.holds(payload)) {
      discard(payload) // a second response, which was behind a slow hook when the first was held
    }
  }

  #endLayers (error: unknown): void {
    for (const step of this.#layers ?? []) step.onEnded?.(error)
  }

  /** The error handler or a wrapper of `send` is what has failed, so neither is asked again. */
  #giveUp (err: Error): void {
    logProblem(this.#exchange, 'error', { err }, 'a held response was never replaced')
    this.#held!.abandon()
    this.#endLayers(err)
    const { raw } = this.#exchange.reply!
    raw.statusCode = 500
    raw.end()
  }
}

/** The request's gate, made on first use. */
export function gateOf (request: AnyRequest): ResponseGate {
  const exchange = exchangeOf(request)
  return (exchange.gate ??= new ResponseGate(exchange)) as ResponseGate
}

export const existingGate = (request: Request): ResponseGate | undefined => request[kSlots]?.exchange?.gate as ResponseGate | undefined

function deferBeforeWrite (request: AnyRequest, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  const gate = existingGate(request)
  if (gate === undefined) done(null, payload)
  else gate.passLast(reply, payload, done)
}

export const holdLast = outsideTry(deferBeforeWrite, undefined)

const ownSendHooks = [deferOnSend, holdLast]
