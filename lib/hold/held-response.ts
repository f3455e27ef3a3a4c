import { AsyncResource } from 'node:async_hooks'
import type { AnyReply } from '../../types/core'
import { discard, isResponse, isStream, muteErrors } from '../support/payload'
import { headersOnly, isHijacked, reopenSend, seal, sendError, unseal, type ReplyState } from '../fastify/seal'

/** Something that has its say between the handler's response and the socket. */
export interface Step {
  /** Has to call `response.proceed()`, or replace the response. It is called again for each replacement. */
  onHeld (response: HeldResponse): void
  /** The request has ended, perhaps without a response to hold. */
  onEnded? (error: unknown): void
}

/** The handler for a `Proxy` of a sealed reply. While it has a `state`, the held response shows through. */
export class ReplyView implements ProxyHandler<AnyReply> {
  state: object | undefined

  get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    return Reflect.get(this.#ownerOf(key) ?? reply, key, view)
  }

  set (reply: AnyReply, key: string | symbol, value: unknown, view: AnyReply): boolean {
    const state = this.#ownerOf(key)
    return state === undefined ? Reflect.set(reply, key, value, view) : Reflect.set(state, key, value)
  }

  #ownerOf (key: string | symbol): object | undefined {
    if (this.state !== undefined && Object.hasOwn(this.state, key)) return this.state
  }
}

/**
 * A response that waits in our `onSend` hook while its steps run. The reply is sealed meanwhile: to the handler,
 * the hooks and Fastify it has been sent, so the first response wins. A step reaches the response through a view.
 */
export class HeldResponse {
  readonly state: ReplyState
  payload: unknown
  /** What the error handler was given, if this response or an earlier one is its work. */
  error: unknown
  /** The reply on which a replacement is making its way through Fastify, back to our hook. */
  replacement: AnyReply | undefined

  readonly #reply: AnyReply
  readonly #steps: readonly Step[]
  #nextStep = 0
  #replacementView: ReplyView | undefined
  #write: ((payload: unknown) => void) | undefined
  #context: AsyncResource | undefined

  constructor (reply: AnyReply, steps: readonly Step[]) {
    this.#reply = reply
    this.#steps = steps
    this.state = seal(reply)
  }

  get isReleased (): boolean {
    return this.#write === undefined
  }

  /** A step has answered by itself, on the raw response. */
  get isBypassed (): boolean {
    return this.isReleased || isHijacked(this.state) || this.state.raw.writableEnded
  }

  /** Fastify takes the status from a web `Response` only after the `onSend` hooks. */
  get statusCode (): number {
    return isResponse(this.payload) ? this.payload.status : this.state.raw.statusCode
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

  /** Takes the first response or a replacement through the steps, and then has it written. */
  begin (payload: unknown, error: unknown, write: (payload: unknown) => void): void {
    this.#closeReplacement()
    this.error = error
    this.#write = write
    this.#context = new AsyncResource('fastify-defer')
    this.#nextStep = 0
    this.setPayload(payload)
    this.proceed()
  }

  setPayload (payload: unknown): void {
    if (payload === this.payload) return
    // A new stream may be reading from the one that it replaces.
    if (!isStream(payload)) discard(this.payload)
    muteErrors(this.payload = payload)
  }

  proceed (): void {
    if (this.#nextStep < this.#steps.length) return this.#steps[this.#nextStep++]!.onHeld(this)
    const write = this.#write!
    if (this.isBypassed) return this.abandon()
    this.#release()
    this.#context!.runInAsyncScope(write, undefined, this.payload)
  }

  /** Returns the reply on which to send another response. */
  replace (): AnyReply {
    reopenSend(this.state)
    return (this.replacement = this.view(this.#replacementView = new ReplyView()))
  }

  /** Has the error handler make another response. */
  fail (error: unknown, statusCode: number, afresh: boolean): void {
    this.state.raw.statusCode = statusCode
    sendError(this.replace(), error, afresh)
  }

  /** The request has been answered in another way. */
  abandon (): void {
    this.#release()
    discard(this.payload)
  }

  #release (): void {
    this.#write = undefined
    this.#closeReplacement()
    unseal(this.#reply, this.state)
  }

  #closeReplacement (): void {
    if (this.#replacementView !== undefined) this.#replacementView.state = undefined
    this.replacement = this.#replacementView = undefined
  }
}
