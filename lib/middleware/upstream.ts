import { Readable } from 'node:stream'
import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { holdEmpty, holdResponse, logProblem, routeOf, wasCutShort, type HeldResponse, type Step } from '../add-on'
import { batched, nextMicrotask, nextTurn } from '../support/async'
import { isResponse, isStream } from '../support/payload'
import { describe, quote } from '../support/validate'
import { isBytes, isSendable } from './edit'
import { HandlerTimeout, InvalidMiddleware, SentTooLate, Stuck } from './errors'
import type { Answer, Frame } from './frame'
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
  readonly #stack: Frame[] = []
  /** Missing if the request ended without a response to hold. */
  #held: HeldResponse | undefined
  /** The layer whose turn it is. */
  #current: Frame | undefined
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

  awaitTurn (frame: Frame): Promise<MiddlewareResponse> {
    const response = new Promise<MiddlewareResponse>((resolve) => { frame.resume = resolve })
    if (frame.hasSetHeaders) frame.earlierType = this.#reply.getHeader('content-type')
    if (this.phase === 'waiting') this.#stack.push(frame)
    else frame.resume!({ ...this.#response! }) // too late for a turn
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
  fail (frame: Frame, error: unknown, isUnanswered: boolean): void {
    if (frame !== this.#current && !this.#stack.includes(frame)) this.#logLate(frame, error)
    else if (isUnanswered) holdEmpty(this.#request).fail(error, statusFor(error), true)
    else frame.failure ??= error
  }

  #beginTurn (error: unknown): void {
    const held = this.#held
    const response = this.#response = { payload: held?.payload, error } as MiddlewareResponse
    const frame = this.#current = this.#stack.pop()
    this.phase = frame === undefined ? 'unwound' : 'turn'
    this.#onBegun?.splice(0).forEach((listener) => listener())
    if (frame === undefined) {
      this.#onUnwound?.splice(0).forEach((resolve) => resolve())
      // A layer has answered on the raw response, so the end of the request may have passed already.
      if (held?.isBypassed === true) this.#replacedStreams?.close(held.payload, false)
      // Fastify gives a length to every body but a stream.
      if (this.#isLengthUnknown && isBytes(held?.payload)) held.setPayload(Readable.from([]))
      return held?.proceed()
    }

    frame.held = held
    // With no response to show it, a layer that goes by the status must still see the failure.
    frame.state = held?.state ?? (error === undefined || this.#reply.statusCode >= 400 ? undefined : { statusCode: 500 })
    if (isResponse(response.payload)) frame.beginEdit()
    frame.resume!(response)
    // It did not await `next()`, but it may have chained an edit to it.
    if (frame.hasEnded) nextMicrotask().then(() => this.endTurn(frame))
    if (!this.#isWatched) Upstream.#watch(this)
    this.#isWatched = true
  }

  endTurn (frame: Frame): void {
    if (frame !== this.#current) return
    const { held } = frame
    const { error, payload } = this.#response!
    const isEdited = held !== undefined && payload !== held.payload
    if (isEdited && !isSendable(payload)) {
      frame.failure ??= new InvalidMiddleware(quote(frame.layer.label), `left ${describe(payload)} as the payload. It takes a string, a Buffer or a stream, so serialize it first.`)
    }

    // Rethrowing `response.error` keeps the response that was made for it.
    if (frame.failure !== undefined && frame.failure !== error) {
      if (this.#held?.isBypassed === false) return this.#replaceWithError(frame, frame.failure)
      this.#logLate(frame, frame.failure)
    } else if (isEdited || frame.edit !== undefined) {
      const edit = frame.beginEdit()
      const final = edit.finish(payload)
      this.#isLengthUnknown ||= edit.isLengthUnknown
      if (isEdited && isStream(held.payload)) (this.#replacedStreams ??= new ReplacedStreams()).leaveToLayer(held.payload)
      // To Fastify `undefined` means "unchanged", and its HEAD routes cannot take `null`.
      if (final !== held!.payload) held!.setPayload(final ?? (this.#request.method === 'HEAD' ? '' : null))
    }
    this.#closeTurn(frame)
    this.#beginTurn(error)
  }

  /** Returns false unless this layer has the response. For any other, the first response wins. */
  replace (frame: Frame, method: Answer, payload: unknown): boolean {
    const { held } = frame
    if (held?.isBypassed !== false) {
      if (frame.edit !== undefined && this.#held !== undefined && frame !== this.#current) this.#logLate(frame, new SentTooLate(quote(frame.layer.label)))
      return false
    }

    if (frame.failure !== undefined) this.#logLate(frame, frame.failure)
    if (payload instanceof Error) {
      this.#replaceWithError(frame, payload)
      return true
    }
    const edit = frame.beginEdit()
    const body = edit.prepareToSend(payload, method === 'callNotFound', frame.earlierType)
    this.#isLengthUnknown ||= edit.isLengthUnknown
    this.#expectReplacement(frame, payload)
    try {
      held.replace(payload)[method](body)
    } catch (error) {
      held.fail(error, 500, true)
    }
    return true
  }

  #closeTurn (frame: Frame): void {
    frame.held = frame.state = this.#current = undefined
    if (this.#turnTimer !== undefined) clearTimeout(this.#turnTimer)
  }

  #expectReplacement (frame: Frame, sent?: unknown): void {
    const assigned = this.#response!.payload
    const old = this.#held!.payload
    // What is sent may be read from either of the two.
    for (const replaced of new Set([old, assigned])) {
      if (replaced !== sent && isStream(replaced)) (this.#replacedStreams ??= new ReplacedStreams()).abandon(replaced)
    }
    this.#closeTurn(frame)
    this.phase = 'replacing'
    this.#held = undefined
  }

  #logLate ({ layer }: Frame, err: unknown): void {
    const source = { log: this.#reply.log, request: this.#request }
    if (err !== this.#response?.error) logProblem(source, 'error', { err, middleware: layer.label }, 'middleware failed too late to change the response')
  }

  /** The error has a status of its own, whatever that of the response which it replaces. */
  #replaceWithError (frame: Frame, error: unknown): void {
    const held = this.#held!
    const { edit } = frame
    this.#expectReplacement(frame)
    held.fail(error, statusFor(error, edit?.hasSetStatus === true ? held.state.raw : undefined), true, edit?.hasSet)
  }

  /** Fastify's `handlerTimeout` stands down for a reply that is `sent`, so a layer that is stuck needs a limit from here. */
  #limitTurn (): void {
    this.#isWatched = false
    const frame = this.#current
    if (frame === undefined) return
    const request = this.#request
    const { timeout } = routeOf(request).settings
    const { handlerTimeout = 0 } = request.routeOptions
    const hasStruck = (this.#response!.error as { code?: string } | undefined)?.code === 'FST_ERR_HANDLER_TIMEOUT'
    const left = handlerTimeout > 0 && !hasStruck && !request.signal.aborted ? handlerTimeout - this.#reply.elapsedTime : Infinity
    const limit = Math.min(left, timeout || Infinity)
    if (limit === Infinity) return
    this.#turnTimer = setTimeout(() => {
      frame.failure = limit === left ? new HandlerTimeout(handlerTimeout, request.routeOptions.url) : new Stuck(quote(frame.layer.label), timeout)
      if (this.#held === undefined) this.endTurn(frame)
      else this.#held.context.runInAsyncScope(this.endTurn, this, frame)
    }, Math.max(limit, 0))
  }
}
