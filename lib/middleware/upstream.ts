import { Readable } from 'node:stream'
import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { holdEmpty, holdResponse, logProblem, routeOf, wasCutShort, type HeldResponse, type Step } from '../add-on'
import { batched, nextMicrotask, nextTurn } from '../support/async'
import { isResponse, isStream } from '../support/payload'
import { describe, quote } from '../support/validate'
import { isBytes, isSendable } from './body'
import { SentTooLate, UnsendablePayload } from './errors'
import type { LayerCall } from './layer-call'
import { statusForError } from './refusal'
import { ReplacedStreams } from './replaced-streams'
import { limitTurn } from './turn-limit'

/** The methods of `reply` with which a layer gives a response of its own. */
export type AnswerMethod = 'send' | 'callNotFound'

/**
 * A response's way back through the layers. It is held while each layer that has called `next()` gets a turn with it,
 * innermost first.
 *
 *     waiting (for a response) -> turn -> turn -> ... -> unwound
 *
 * A layer that replaces the response takes it to `replacing`, until the new one has come back through Fastify.
 */
export class Upstream implements Step {
  /** Most turns are over within a few microtasks. Only one that outlasts a round of the event loop gets a timer. */
  static readonly #scheduleTimer = batched<Upstream>(nextTurn, (upstream) => upstream.#startTurnTimer())

  readonly #request: AnyRequest
  readonly #reply: AnyReply
  #phase: 'waiting' | 'turn' | 'replacing' | 'unwound' = 'waiting'
  /** The layers that wait for their turn, outermost first. */
  readonly #waitingCalls: LayerCall[] = []
  /** The layer whose turn it is. */
  #currentCall: LayerCall | undefined
  /** What `next()` resolved to in the latest turn. */
  #response: MiddlewareResponse | undefined
  /** Missing if the request ended without a response to hold. */
  #held: HeldResponse | undefined
  #hasLayerAnswered = false
  #replacedStreams: ReplacedStreams | undefined
  /** Set once a layer has made a body for HEAD that may not be as long as the one for GET. */
  #isLengthUnknown = false
  #isTimerScheduled = false
  #turnTimer: NodeJS.Timeout | undefined
  #responseListeners: Array<() => void> | undefined
  #unwoundListeners: Array<() => void> | undefined

  constructor (request: AnyRequest, reply: AnyReply) {
    this.#request = request
    this.#reply = reply
    holdResponse(request, this)
  }

  get isWaitingForResponse (): boolean {
    return this.#phase === 'waiting'
  }

  /** True from a layer's `send` on, although that response may still be on its way here. */
  get hasLayerAnswered (): boolean {
    return this.#hasLayerAnswered
  }

  /** Returns a promise only if some layer has still to unwind. */
  waitForLayers (): Promise<void> | undefined {
    if (this.#phase === 'unwound') return undefined
    return new Promise((resolve) => {
      this.#unwoundListeners ??= []
      this.#unwoundListeners.push(resolve)
    })
  }

  // What the core tells us

  onHeld (held: HeldResponse): void {
    if (this.#phase === 'unwound') return held.proceed()
    this.#held = held
    // A turn may have begun already, for a request that seemed to have ended without a response.
    if (this.#phase !== 'turn') this.#beginNextTurn(held.error)
  }

  onEnded (error: unknown): void {
    this.#replacedStreams?.close(this.#held?.payload, error === undefined && !wasCutShort(this.#request))
    // No response will come, but the layers still have to unwind.
    if (this.#phase === 'waiting' || this.#phase === 'replacing') this.#beginNextTurn(error)
  }

  // What a layer does

  /** Makes the promise that the layer's `next()` returns. */
  waitForTurn (call: LayerCall): Promise<MiddlewareResponse> {
    const response = new Promise<MiddlewareResponse>((resolve) => { call.resolveNext = resolve })
    // A layer that calls `next()` after the turns have begun gets none, and only a copy to look at.
    if (this.#phase === 'waiting') this.#waitingCalls.push(call)
    else call.resolveNext!({ ...this.#response! })
    return response
  }

  /** A layer's `await reply` ends when there is a response. It cannot wait for the sending, which waits for it. */
  awaitReply (call: LayerCall, resume: () => void, onNoReply: () => void): void {
    if (this.#phase !== 'waiting' || this.#reply.sent) return resume()

    // As in a handler, `return reply` in place of `next()` promises a `send` later. The timer bounds the wait for it.
    const { timeout } = routeOf(this.#request).settings
    const timer = !call.hasCalledNext && timeout > 0 ? setTimeout(onNoReply, timeout) : undefined
    this.#responseListeners ??= []
    this.#responseListeners.push(() => {
      clearTimeout(timer)
      resume()
    })
  }

  /** With nothing sent yet, a layer's error is the answer. Otherwise it has to wait for that layer's turn. */
  onLayerError (call: LayerCall, error: unknown, canStillAnswer: boolean): void {
    const getsTurn = call === this.#currentCall || this.#waitingCalls.includes(call)
    if (!getsTurn) this.#logLateError(call, error)
    else if (canStillAnswer) holdEmpty(this.#request).replaceWithError(error, statusForError(error))
    else call.failure ??= error
  }

  /**
   * Returns whether the answer has replaced the held response, which only the layer whose turn it is can do.
   * Any other answer is for the real reply, where the first response wins.
   */
  onLayerAnswer (call: LayerCall, method: AnswerMethod, payload: unknown): boolean {
    this.#hasLayerAnswered = true
    const { held } = call
    if (held === undefined || held.isTooLateToChange) {
      const hasHadItsTurn = call.changes !== undefined && this.#held !== undefined && call !== this.#currentCall
      if (hasHadItsTurn) this.#logLateError(call, new SentTooLate(quote(call.layer.displayName)))
      return false
    }

    if (call.failure !== undefined) this.#logLateError(call, call.failure)
    if (payload instanceof Error) this.#replaceWithError(call, payload)
    else this.#replaceWithAnswer(call, held, method, payload)
    return true
  }

  /** The layer has ended. If it is its turn, what it has done is applied, and the next layer gets the response. */
  finishTurn (call: LayerCall): void {
    if (call !== this.#currentCall) return
    const { held } = call
    const { error, payload } = this.#response!
    const hasNewBody = held !== undefined && payload !== held.payload
    if (hasNewBody && !isSendable(payload)) {
      call.failure ??= new UnsendablePayload(quote(call.layer.displayName), describe(payload))
    }

    // To rethrow `response.error` keeps the response that was made for it.
    const hasFailed = call.failure !== undefined && call.failure !== error
    if (hasFailed) {
      const isReplaceable = this.#held !== undefined && !this.#held.isTooLateToChange
      if (isReplaceable) return this.#replaceWithError(call, call.failure)
      this.#logLateError(call, call.failure)
    } else if (hasNewBody || call.changes !== undefined) {
      this.#applyChanges(call, held!, payload)
    }
    this.#closeTurn(call)
    this.#beginNextTurn(error)
  }

  // Turns

  #beginNextTurn (error: unknown): void {
    const call = this.#waitingCalls.pop()
    const response = { payload: this.#held?.payload, error } as MiddlewareResponse
    this.#currentCall = call
    this.#response = response
    this.#phase = call === undefined ? 'unwound' : 'turn'
    this.#responseListeners?.splice(0).forEach((listener) => listener())

    if (call === undefined) this.#releaseResponse()
    else this.#giveTurn(call, response)
  }

  #giveTurn (call: LayerCall, response: MiddlewareResponse): void {
    call.beginTurn(this.#held, this.#held?.members ?? this.#membersWithoutResponse(response.error))
    // This puts the status and headers of a web `Response` on the reply.
    if (isResponse(response.payload)) call.trackChanges()
    call.resolveNext!(response)

    // The layer did not await `next()`, but it may have chained something to it.
    if (call.hasEnded) nextMicrotask().then(() => this.finishTurn(call))

    if (!this.#isTimerScheduled) Upstream.#scheduleTimer(this)
    this.#isTimerScheduled = true
  }

  /** Where there is no response to show, a layer that goes by the status must still see a failure. */
  #membersWithoutResponse (error: unknown): object | undefined {
    const hidesFailure = error !== undefined && this.#reply.statusCode < 400
    return hidesFailure ? { statusCode: 500 } : undefined
  }

  #startTurnTimer (): void {
    this.#isTimerScheduled = false
    const call = this.#currentCall
    if (call === undefined) return

    this.#turnTimer = limitTurn(this.#reply, call.layer.displayName, this.#response!.error, (error) => {
      call.failure = error
      // The timer runs in no request's async context, and the error handler needs that of its own.
      if (this.#held === undefined) this.finishTurn(call)
      else this.#held.asyncContext.runInAsyncScope(this.finishTurn, this, call)
    })
  }

  #closeTurn (call: LayerCall): void {
    call.endTurn()
    this.#currentCall = undefined
    if (this.#turnTimer !== undefined) clearTimeout(this.#turnTimer)
  }

  #releaseResponse (): void {
    this.#unwoundListeners?.splice(0).forEach((listener) => listener())
    const held = this.#held
    if (held === undefined) return

    // If a layer has answered on the raw response, the request may have ended while this one was held.
    if (this.#replacedStreams !== undefined && held.isTooLateToChange) this.#replacedStreams.close(held.payload, false)
    // Fastify gives a length to every body but a stream.
    if (this.#isLengthUnknown && isBytes(held.payload)) held.setPayload(Readable.from([]))
    held.proceed()
  }

  // Changing and replacing the response

  #applyChanges (call: LayerCall, held: HeldResponse, payload: unknown): void {
    const changes = call.trackChanges()
    const body = changes.apply(payload)
    this.#isLengthUnknown ||= changes.isLengthUnknown
    if (payload !== held.payload && isStream(held.payload)) this.#trackReplacedStreams().leaveToLayer(held.payload)
    if (body === held.payload) return

    // To Fastify `undefined` means "unchanged", and its HEAD routes cannot take `null`.
    const emptyBody = this.#request.method === 'HEAD' ? '' : null
    held.setPayload(body ?? emptyBody)
  }

  #replaceWithAnswer (call: LayerCall, held: HeldResponse, method: AnswerMethod, payload: unknown): void {
    const changes = call.trackChanges()
    const body = changes.prepareToSend(payload, method === 'callNotFound', call.typeBeforeNext)
    this.#isLengthUnknown ||= changes.isLengthUnknown
    this.#expectReplacement(call, payload)
    try {
      const reply = held.replace(payload)
      reply[method](body)
    } catch (error) {
      held.replaceWithError(error, 500)
    }
  }

  /** The error has a status of its own, whatever that of the response which it replaces. */
  #replaceWithError (call: LayerCall, error: unknown): void {
    const held = this.#held!
    const { changes } = call
    const statusCode = statusForError(error, changes?.hasSetStatus === true ? held.members.raw : undefined)
    this.#expectReplacement(call)
    held.replaceWithError(error, statusCode, (name) => changes?.hasSetHeader(name) === true)
  }

  #expectReplacement (call: LayerCall, sent?: unknown): void {
    // The layer may also have assigned a payload before it gave another response.
    for (const replaced of new Set([this.#held!.payload, this.#response!.payload])) {
      if (replaced !== sent && isStream(replaced)) this.#trackReplacedStreams().closeLater(replaced)
    }
    this.#closeTurn(call)
    this.#phase = 'replacing'
    this.#held = undefined
  }

  #trackReplacedStreams (): ReplacedStreams {
    this.#replacedStreams ??= new ReplacedStreams()
    return this.#replacedStreams
  }

  #logLateError ({ layer }: LayerCall, err: unknown): void {
    // The error handler has had that one.
    if (err === this.#response?.error) return
    const source = { log: this.#reply.log, request: this.#request }
    const fields = { err, middleware: layer.displayName }
    logProblem(source, 'error', fields, 'middleware failed too late to change the response')
  }
}
