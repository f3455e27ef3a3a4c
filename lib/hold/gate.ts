import type { AnyReply, AnyRequest, RequestOutcome } from '../../types/core'
import { ignoreSends } from '../fastify/seal'
import type { Exchange } from '../http/exchange'
import type { Gate, OnSendDone } from '../http/gate'
import { exchangeOf } from '../http/hooks'
import { countSends } from '../http/slots'
import { discard, isStream } from '../support/payload'
import { EarlyWork } from './early-work'
import { HeldResponse, type Step } from './held-response'

/** Holds one request's response for the add-ons' steps, then for its early work. */
class ResponseGate implements Gate {
  readonly steps: Step[]
  readonly #exchange: Exchange
  readonly #earlyWork: EarlyWork
  #held: HeldResponse | undefined

  constructor (exchange: Exchange) {
    this.#exchange = exchange
    this.steps = [this.#earlyWork = new EarlyWork(exchange)]
  }

  get hasHeld (): boolean {
    return this.#held !== undefined
  }

  get isHolding (): boolean {
    return this.#held?.isBypassed === false
  }

  get #holding (): HeldResponse | undefined {
    return this.#held?.isReleased === false ? this.#held : undefined
  }

  /** `sendingOn` is the request's own reply or, for a replacement, a view of it. */
  pass (sendingOn: AnyReply, payload: unknown, done: OnSendDone): void {
    const holding = this.#holding
    const { watcher } = this.#exchange
    const reply = this.#exchange.reply!
    if (holding === undefined && (reply.sent || (this.steps.length === 1 && !this.#earlyWork.isNeeded))) return watcher.write(reply.raw, payload, done)
    // A second response can be on its way here before the first is held, behind a slow hook.
    if (holding !== undefined && sendingOn !== holding.replacement) return payload === holding.payload ? undefined : discard(payload)
    this.#held = holding ?? new HeldResponse(reply, this.steps)
    this.#held.begin(payload, watcher.error, (final) => this.#write(reply, final, done))
  }

  replyForApp (): AnyReply | undefined {
    return this.#holding?.headersView()
  }

  /** `await reply` on a held response waits only if it would without us: for a stream, or for other hooks. Inline work must not. */
  replyToAwait (): AnyReply | undefined {
    const holding = this.#holding
    const hasOtherHooks = this.#exchange.route.context.onSend?.length !== 1
    if (holding !== undefined && !this.#earlyWork.runsInline && (hasOtherHooks || isStream(holding.payload))) return holding.view()
  }

  onEnded ({ error }: RequestOutcome): void {
    // A replacement that Fastify wrote without its hooks will not come back.
    if (this.#holding?.replacement !== undefined && this.#holding.isBypassed) this.#holding.abandon()
    for (const step of this.steps) step.onEnded?.(error)
  }

  #write (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    const { request, watcher } = this.#exchange
    const sends = countSends(request)
    try {
      watcher.write(reply.raw, payload, done)
    } catch (error) {
      done(error) // such as an invalid header, with no caller left on the stack to catch it
    }
    // The first response goes on winning while it streams or passes other hooks, unless it fails there.
    if (!reply.sent) ignoreSends(reply, () => countSends(request) === sends && !reply.sent)
  }
}

/** The request's gate, made on first use. */
export function gateOf (request: AnyRequest): ResponseGate {
  const exchange = exchangeOf(request)
  return (exchange.gate ??= new ResponseGate(exchange)) as ResponseGate
}
