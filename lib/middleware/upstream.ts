import { Readable } from 'node:stream'
import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { holdEmpty, holdResponse, logProblem, routeOf, wasCutShort, type HeldResponse, type Step } from '../add-on'
import { batched, nextMicrotask, nextTurn } from '../support/async'
import { isResponse, isStream } from '../support/payload'
import { describe, quote } from '../support/validate'
import { isBytes, isSendable } from './response-changes'
import { HandlerTimeout, SentTooLate, TurnTimeout, UnsendablePayload } from './errors'
import type { Answer, LayerCall } from './layer-call'
import { statusFor } from './refusal'
import { ReplacedStreams } from './replaced-streams'

/**
 * Has the response held, and gives each layer that has called `next()` a turn with it, innermost first.
 *
 *     waiting (for a response) -> turn -> turn -> ... -> unwound
 *
 * A layer that replaces the response takes it to `replacing`, until the new one has come back through Fastify.
 */
export class Upstream implements Step {
  /** Most turns are over within a few microtasks, and need no timer. */
  static readonly #watch = batched<Upstream>(nextTurn, (upstream) => upstream.#limitTurn())

  phase: 'waiting' | 'turn' | 'replacing' | 'unwound' = 'waiting'
  readonly #request: AnyRequest
  readonly #reply: AnyReply
  /** The layers that are inside their `next()`, outermost first. */
  readonly #stack: LayerCall[] = []
  /** Missing if the request ended without a response to hold. */
  #held: HeldResponse | undefined
  /** The layer whose turn it is. */
  #current: LayerCall | undefined
  /** What that layer was given, or else the last one. */
  #response: MiddlewareResponse | undefined
  #replacedStreams: ReplacedStreams | undefined
  /** Set once a layer has made a body for HEAD that may not be as long as that for GET. */
  #isLengthUnknown = false
  #isWatched = false
  #turnTimer: NodeJS.Timeout | undefined
  #onBegun: Array<() => void> | undefined
  #onUnwound: Array<() => void> | undefined

  constructor (request: AnyRequest, reply: AnyReply) {
    this.#request = request
    this.#reply = reply
    holdResponse(request, this)
  }

  awaitTurn (call: LayerCall): Promise<MiddlewareResponse> {
    const response = new Promise<MiddlewareResponse>((resolve) => { call.resume = resolve })
    if (call.hasSetHeaders) call.earlierType = this.#reply.getHeader('content-type')
    if (this.phase === 'waiting') this.#stack.push(call)
    else call.resume!({ ...this.#response! }) // too late for a turn
    return response
  }

  onBegun (listener: () => void): void {
    (this.#onBegun ??= []).push(listener)
  }

  /** Returns a promise only if some layer has still to unwind. */
  unwound (): Promise<void> | undefined {
    if (this.phase !== 'unwound') return new Promise((resolve) => (this.#onUnwound ??= []).push(resolve))
  }

  onHeld (held: HeldResponse): void {
    if (this.phase === 'unwound') return held.proceed()
    this.#held = held
    if (this.phase !== 'turn') this.#beginTurn(held.error)
  }

  onEnded (error: unknown): void {
    this.#replacedStreams?.close(this.#held?.payload, error === undefined && !wasCutShort(this.#request))
    if (this.phase === 'waiting' || this.phase === 'replacing') this.#beginTurn(error)
  }

  /** With nothing sent yet, a layer's error is the answer. Otherwise it has to wait until the response comes back to that layer. */
  fail (call: LayerCall, error: unknown, isUnanswered: boolean): void {
    if (call !== this.#current && !this.#stack.includes(call)) this.#logLate(call, error)
    else if (isUnanswered) holdEmpty(this.#request).fail(error, statusFor(error), true)
    else call.failure ??= error
  }

  #beginTurn (error: unknown): void {
    const held = this.#held
    const response = this.#response = { payload: held?.payload, error } as MiddlewareResponse
    const call = this.#current = this.#stack.pop()
    this.phase = call === undefined ? 'unwound' : 'turn'
    this.#onBegun?.splice(0).forEach((listener) => listener())
    if (call === undefined) {
      this.#onUnwound?.splice(0).forEach((resolve) => resolve())
      // A layer has answered on the raw response, so the end of the request may have passed already.
      if (held?.isBypassed === true) this.#replacedStreams?.close(held.payload, false)
      // Fastify gives a length to every body but a stream.
      if (this.#isLengthUnknown && isBytes(held?.payload)) held.setPayload(Readable.from([]))
      return held?.proceed()
    }

    call.held = held
    // With no response to show it, a layer that goes by the status must still see the failure.
    call.state = held?.state ?? (error === undefined || this.#reply.statusCode >= 400 ? undefined : { statusCode: 500 })
    if (isResponse(response.payload)) call.beginEdit()
    call.resume!(response)
    // It did not await `next()`, but it may have chained an edit to it.
    if (call.hasEnded) nextMicrotask().then(() => this.endTurn(call))
    if (!this.#isWatched) Upstream.#watch(this)
    this.#isWatched = true
  }

  endTurn (call: LayerCall): void {
    if (call !== this.#current) return
    const { held } = call
    const { error, payload } = this.#response!
    const isEdited = held !== undefined && payload !== held.payload
    if (isEdited && !isSendable(payload)) {
      call.failure ??= new UnsendablePayload(quote(call.layer.displayName), describe(payload))
    }

    // Rethrowing `response.error` keeps the response that was made for it.
    if (call.failure !== undefined && call.failure !== error) {
      if (this.#held?.isBypassed === false) return this.#replaceWithError(call, call.failure)
      this.#logLate(call, call.failure)
    } else if (isEdited || call.edit !== undefined) {
      const edit = call.beginEdit()
      const final = edit.finish(payload)
      this.#isLengthUnknown ||= edit.isLengthUnknown
      if (isEdited && isStream(held.payload)) (this.#replacedStreams ??= new ReplacedStreams()).leaveToLayer(held.payload)
      // To Fastify `undefined` means "unchanged", and its HEAD routes cannot take `null`.
      if (final !== held!.payload) held!.setPayload(final ?? (this.#request.method === 'HEAD' ? '' : null))
    }
    this.#closeTurn(call)
    this.#beginTurn(error)
  }

  /** Returns false unless this layer has the response. For any other, the first response wins. */
  replace (call: LayerCall, method: Answer, payload: unknown): boolean {
    const { held } = call
    if (held?.isBypassed !== false) {
      if (call.edit !== undefined && this.#held !== undefined && call !== this.#current) this.#logLate(call, new SentTooLate(quote(call.layer.displayName)))
      return false
    }

    if (call.failure !== undefined) this.#logLate(call, call.failure)
    if (payload instanceof Error) {
      this.#replaceWithError(call, payload)
      return true
    }
    const edit = call.beginEdit()
    const body = edit.prepareToSend(payload, method === 'callNotFound', call.earlierType)
    this.#isLengthUnknown ||= edit.isLengthUnknown
    this.#expectReplacement(call, payload)
    try {
      held.replace(payload)[method](body)
    } catch (error) {
      held.fail(error, 500, true)
    }
    return true
  }

  #closeTurn (call: LayerCall): void {
    call.held = call.state = this.#current = undefined
    if (this.#turnTimer !== undefined) clearTimeout(this.#turnTimer)
  }

  #expectReplacement (call: LayerCall, sent?: unknown): void {
    const assigned = this.#response!.payload
    const old = this.#held!.payload
    // What is sent may be read from either of the two.
    for (const replaced of new Set([old, assigned])) {
      if (replaced !== sent && isStream(replaced)) (this.#replacedStreams ??= new ReplacedStreams()).abandon(replaced)
    }
    this.#closeTurn(call)
    this.phase = 'replacing'
    this.#held = undefined
  }

  #logLate ({ layer }: LayerCall, err: unknown): void {
    const source = { log: this.#reply.log, request: this.#request }
    if (err !== this.#response?.error) logProblem(source, 'error', { err, middleware: layer.displayName }, 'middleware failed too late to change the response')
  }

  /** The error has a status of its own, whatever that of the response which it replaces. */
  #replaceWithError (call: LayerCall, error: unknown): void {
    const held = this.#held!
    const { edit } = call
    this.#expectReplacement(call)
    held.fail(error, statusFor(error, edit?.hasSetStatus === true ? held.state.raw : undefined), true, edit?.hasSet)
  }

  /** Fastify's `handlerTimeout` stands down for a reply that is `sent`, so a layer that is stuck needs a limit from here. */
  #limitTurn (): void {
    this.#isWatched = false
    const call = this.#current
    if (call === undefined) return
    const request = this.#request
    const { timeout } = routeOf(request).settings
    const { handlerTimeout = 0 } = request.routeOptions
    const hasStruck = (this.#response!.error as { code?: string } | undefined)?.code === 'FST_ERR_HANDLER_TIMEOUT'
    const left = handlerTimeout > 0 && !hasStruck && !request.signal.aborted ? handlerTimeout - this.#reply.elapsedTime : Infinity
    const limit = Math.min(left, timeout || Infinity)
    if (limit === Infinity) return
    this.#turnTimer = setTimeout(() => {
      call.failure = limit === left ? new HandlerTimeout(handlerTimeout, request.routeOptions.url) : new TurnTimeout(quote(call.layer.displayName), timeout)
      if (this.#held === undefined) this.endTurn(call)
      else this.#held.context.runInAsyncScope(this.endTurn, this, call)
    }, Math.max(limit, 0))
  }
}
