import { AsyncResource } from 'node:async_hooks'
import type { Readable } from 'node:stream'
import type { AnyReply } from '../../types/core'
import { headersOnly, isHijacked, markSent, reopenSend, seal, sendError, unseal, type ReplyState } from '../fastify/seal'
import { discard, isNodeStream, isResponse, isStream } from '../support/payload'
import { endedRaw } from './ended-raw'
import { allKinds, dropHeaders } from './headers'
import { HeldStream } from './held-stream'
import { OpenRaw } from './open-raw'
import { ReplacementView, ReplyView } from './view'

/** Something that has its say between the handler's response and the socket. */
export interface Step {
  /** Has to call `response.proceed()`, or replace the response. It is called again for each replacement. */
  onHeld (response: HeldResponse): void
  /** The request and its handler have ended, perhaps without a response to hold. */
  onEnded? (error: unknown): void
}

export interface Holder {
  /** A replacement has set out. Returns a timer that bounds the wait for it. */
  limitReplacement (): NodeJS.Timeout | undefined
  watchStream (stream: Readable): void
  write (payload: unknown, done: (error: any, payload?: unknown) => void): void
}

/**
 * A response that waits in an `onSend` hook while its steps run. The reply is sealed meanwhile: to the handler,
 * the hooks and Fastify it has been sent, so the first response wins. A step reaches the response through a view.
 */
export class HeldResponse {
  phase: 'new' | 'stepping' | 'replacing' | 'released' = 'new'
  readonly state: ReplyState
  readonly steps: readonly Step[]
  payload: unknown
  /** What the error handler was given, if this response or an earlier one is its work. */
  error: unknown
  /** The async context in which it came here. */
  context!: AsyncResource
  /** The reply on which a replacement is making its way through Fastify, back to our hook. */
  replacement: AnyReply | undefined

  readonly #reply: AnyReply
  readonly #raw: AnyReply['raw']
  readonly #holder: Holder
  #nextStep = 0
  #done!: (error: any, payload?: unknown) => void
  #stream: HeldStream | undefined
  #openRaw: OpenRaw | undefined
  #replacementView: ReplacementView | undefined
  #replacementTimer: NodeJS.Timeout | undefined

  constructor (reply: AnyReply, steps: readonly Step[], holder: Holder) {
    this.#reply = reply
    this.#raw = reply.raw
    this.#holder = holder
    this.steps = steps
    this.state = seal(reply)
    reply.raw = endedRaw(this.#raw)
  }

  /** It is over, or a step has answered by itself, on the raw response. */
  get isBypassed (): boolean {
    return this.phase === 'released' || isHijacked(this.state) || this.#raw.writableEnded
  }

  /** Fastify takes the status from a web `Response` only after the `onSend` hooks. */
  get statusCode (): number {
    return isResponse(this.payload) ? this.payload.status : this.#raw.statusCode
  }

  holds (payload: unknown): boolean {
    return payload === this.payload || payload === this.#stream?.original
  }

  /** The reply as it would be if it were not sealed. */
  view (handler = new ReplyView()): AnyReply {
    handler.state = this.state
    return new Proxy(this.#reply, handler)
  }

  /** The sealed reply, but with headers that can still be set. */
  headersView (): AnyReply {
    return new Proxy(this.#reply, Object.assign(new ReplyView(), { state: headersOnly(this.state) }))
  }

  /** Takes the first response or a replacement through the steps, and then on to `done`. */
  begin (payload: unknown, error: unknown, done: (error: any, payload?: unknown) => void): void {
    const isFirst = this.phase === 'new'
    if (!isFirst) this.#closeReplacement()
    this.phase = 'stepping'
    this.error = error
    this.#done = done
    this.context = new AsyncResource('fastify-defer')
    this.#nextStep = 0
    this.setPayload(payload)
    if (isFirst && isStream(payload)) this.#keepRawOpen()
    this.proceed()
  }

  setPayload (payload: unknown): void {
    if (payload === this.payload) return
    this.#stream?.stop()
    // A new stream may be reading from the one that it replaces.
    if (this.payload !== undefined && !isStream(payload)) this.#discard()
    this.#stream = isNodeStream(payload) ? new HeldStream(payload) : undefined
    this.payload = this.#stream?.payload ?? payload
    if (isNodeStream(this.payload)) this.#holder.watchStream(this.payload)
  }

  proceed (): void {
    if (this.#nextStep < this.steps.length) return this.steps[this.#nextStep++]!.onHeld(this)
    if (this.isBypassed) return this.abandon()
    this.#release()
    this.context.runInAsyncScope(this.#write, this)
  }

  /** Returns the reply on which to send another response, perhaps with the same `payload`. */
  replace (payload?: unknown): AnyReply {
    this.#closeReplacement()
    if (payload !== this.payload) this.#closeRaw()
    this.phase = 'replacing'
    this.#replacementTimer = this.#holder.limitReplacement()
    reopenSend(this.state)
    return (this.replacement = this.view(this.#replacementView = new ReplacementView()))
  }

  /** Has the error handler make another response. With `afresh`, also one that has been used for this reply. */
  fail (error: unknown, statusCode: number, afresh: boolean, keepsHeader?: (name: string) => boolean): void {
    const reply = this.replace()
    dropHeaders(reply, allKinds, keepsHeader)
    this.#raw.statusCode = statusCode
    sendError(reply, error, afresh)
  }

  /** The reply that a `send` is meant for, if it is the replacement's. */
  claimSend (): AnyReply | undefined {
    if (this.#replacementView?.expectsSend !== true) return
    this.#replacementView.expectsSend = false
    return this.replacement
  }

  /** The request has been answered in another way. */
  abandon (): void {
    this.#discard()
    this.#release()
  }

  #write (): void {
    this.#openRaw?.stop()
    this.#holder.write(this.#stream?.release() ?? this.payload, this.#done)
    this.#openRaw?.replay(this.#reply.raw)
  }

  #keepRawOpen (): void {
    const reply = this.#reply
    const open = this.#openRaw = new OpenRaw(this.#raw, {
      source: this.#stream?.payload ?? {},
      onHeader: (name, value) => { if (value !== reply.getHeader(name)) this.view().removeHeader(name) },
      onBypassed: () => this.#closeRaw()
    })
    markSent(reply)
    reply.raw = open.forApp
    this.state.raw = open.forSteps
  }

  #closeRaw (): void {
    if (this.#openRaw === undefined) return
    this.#openRaw.drop()
    this.#openRaw = undefined
    this.#reply.raw = endedRaw(this.state.raw = this.#raw)
  }

  #discard (): void {
    this.#closeRaw()
    discard(this.payload)
  }

  #release (): void {
    if (this.phase === 'replacing') this.#closeReplacement()
    this.phase = 'released'
    unseal(this.#reply, this.state)
    this.#reply.raw = this.state.raw = this.#raw
  }

  #closeReplacement (): void {
    clearTimeout(this.#replacementTimer)
    if (this.#replacementView !== undefined) this.#replacementView.state = undefined
    this.replacement = this.#replacementView = undefined
  }
}
