import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { holdResponse, logProblem, routeOf, type HeldResponse, type Step } from '../add-on'
import { batched, nextMicrotask, nextTurn } from '../support/async'
import { discard, isResponse } from '../support/payload'
import { describe, quote } from '../support/validate'
import { forgetBody, isSendable, showResponse } from './edit'
import { HandlerTimeout, InvalidMiddleware, Stuck } from './errors'
import type { Answer, Frame } from './frame'
import { errorStatusOf } from './refusal'

/**
 * Has the response held, and gives each layer that has called `next()` a turn with it, innermost first.
 *
 *     waiting (for a response) -> turn -> turn -> ... -> unwound
 *
 * A layer that replaces the response takes it to `replacing`, until the new one has come back through Fastify.
 */
export class WayOut implements Step {
  /** Most turns are over within a few microtasks, and need no timer. */
  static readonly #watch = batched<WayOut>(nextTurn, (wayOut) => wayOut.#limitTurn())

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
  #settleResponse: ((payload: unknown) => unknown) | undefined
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
    if (this.phase === 'waiting' || this.phase === 'replacing') this.#beginTurn(error)
  }

  /** A layer's error has to wait until the response comes back to it. */
  fail (frame: Frame, error: unknown): void {
    if (frame === this.#current || this.#stack.includes(frame)) frame.failure ??= error
    else this.#logLate(frame, error)
  }

  #beginTurn (error: unknown): void {
    const held = this.#held
    const response = this.#response = { payload: held?.payload, error } as MiddlewareResponse
    const frame = this.#current = this.#stack.pop()
    this.phase = frame === undefined ? 'unwound' : 'turn'
    this.#onBegun?.splice(0).forEach((listener) => listener())
    if (frame === undefined) {
      this.#onUnwound?.splice(0).forEach((resolve) => resolve())
      return held?.proceed()
    }

    frame.state = held?.state
    frame.hasSetStatus = false
    this.#settleResponse = isResponse(response.payload) ? showResponse(held!.view(), response.payload) : undefined
    frame.resume!(response)
    // It did not await `next()`, but it may have chained an edit to it.
    if (frame.hasEnded) nextMicrotask().then(() => this.endTurn(frame))
    if (!this.#isWatched) WayOut.#watch(this)
    this.#isWatched = true
  }

  endTurn (frame: Frame): void {
    if (frame !== this.#current) return
    const held = frame.state === undefined ? undefined : this.#held
    const { error, payload: left } = this.#response!
    const payload = this.#settleResponse === undefined ? left : this.#settleResponse(left)
    this.#closeTurn(frame)
    const isEdited = held !== undefined && payload !== held.payload
    if (isEdited && !isSendable(payload)) {
      frame.failure ??= new InvalidMiddleware(quote(frame.layer.label), `left ${describe(payload)} as the payload. It takes a string, a Buffer or a stream, so serialize it first.`)
    } else if (isEdited) {
      held.view().removeHeader('content-length')
      // To Fastify `undefined` means "unchanged", and its HEAD routes cannot take `null`.
      held.setPayload(payload ?? (this.#request.method === 'HEAD' ? '' : null))
    }

    // Rethrowing `response.error` keeps the response that was made for it.
    if (frame.failure !== undefined && frame.failure !== error) {
      if (this.#held?.isBypassed === false) return this.#replaceWithError(frame, frame.failure)
      this.#logLate(frame, frame.failure)
    }
    this.#beginTurn(error)
  }

  /** Returns false unless this layer has the response. For any other, the first response wins. */
  replace (frame: Frame, method: Answer, payload: unknown): boolean {
    const held = this.#held
    if (frame !== this.#current || held?.isBypassed !== false) return false

    if (this.#response!.payload !== held.payload && this.#response!.payload !== payload) discard(this.#response!.payload)
    this.#closeTurn(frame)
    if (frame.failure !== undefined) this.#logLate(frame, frame.failure)
    if (payload instanceof Error) {
      this.#replaceWithError(frame, payload)
      return true
    }
    this.#expectReplacement()
    const reply = held.replace()
    forgetBody(reply, payload)
    try {
      reply[method](payload)
    } catch (error) {
      held.fail(error, 500, true)
    }
    return true
  }

  #closeTurn (frame: Frame): void {
    frame.state = this.#current = undefined
    if (this.#turnTimer !== undefined) clearTimeout(this.#turnTimer)
  }

  #expectReplacement (): void {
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
    const statusCode = errorStatusOf(error) ?? (frame.hasSetStatus ? errorStatusOf(held.state.raw) : undefined)
    this.#expectReplacement()
    held.fail(error, statusCode !== undefined && statusCode < 600 ? Number(statusCode) : 500, true)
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
      this.endTurn(frame)
    }, Math.max(limit, 0))
  }
}
