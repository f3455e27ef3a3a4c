import { types } from 'node:util'
import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { countSends, logProblem, routeOf, type HeldResponse, type Step } from '../add-on'
import { batched, isThenable, nextMicrotask, nextTurn, noop } from '../support/async'
import { discard, isResponse } from '../support/payload'
import { describe, quote } from '../support/validate'
import { forgetBody, isSendable, showResponse } from './edit'
import { HandlerTimeout, InvalidMiddleware, NextTwice, NoReply, Stuck } from './errors'
import { Frame, type Answer, type FrameOwner, type Layer } from './frame'

function errorStatusOf (value: unknown): number | undefined {
  const { statusCode, status } = Object(value)
  return [statusCode, status].find((code) => code >= 400)
}

/** `next(error)` is how Express refuses a request. Other values pass, as `promise.then(next)` needs. */
function refusalIn (value: unknown): unknown {
  if (typeof value === 'string') return new Error(value)
  if (value instanceof Error || types.isNativeError(value) || errorStatusOf(value) !== undefined) return value
}

/**
 * One request's way through its layers. On the way in it pauses the request in a hook, until every layer has called
 * `next()`. On the way out it has the response held, and gives each of those layers a turn with it, innermost first.
 */
export class Onion implements Step, FrameOwner {
  /** Most turns are over within a few microtasks, and need no timer. */
  static readonly #watch = batched<Onion>(nextTurn, (onion) => onion.#limitTurn())

  /** How many of the layers have been entered. */
  entered = 0
  readonly layers: readonly Layer[]
  readonly #request: AnyRequest
  readonly #reply: AnyReply
  /** Lets Fastify go on. Cleared once the request has gone on, been refused or been answered. */
  #done: ((error?: any) => void) | undefined
  readonly #sendsBefore: number
  /** The layers that are inside their `next()`, outermost first. */
  readonly #stack: Frame[] = []

  /** Missing before there is a response, while one is being replaced, and if the request ended without one. */
  #held: HeldResponse | undefined
  /** The layer whose turn it is. */
  #current: Frame | undefined
  /** What that layer was given, or else the last one. */
  #response: MiddlewareResponse | undefined
  #settleResponse: ((payload: unknown) => unknown) | undefined
  #isUnwound = false
  #isWatched = false
  #timer: NodeJS.Timeout | undefined
  #onResponse: Array<() => void> | undefined
  #onUnwound: Array<() => void> | undefined

  constructor (request: AnyRequest, reply: AnyReply, layers: readonly Layer[], done: (error?: Error) => void) {
    this.#request = request
    this.#reply = reply
    this.layers = layers
    this.#done = done
    this.#sendsBefore = countSends(request)
  }

  // The way in

  /** Nothing has answered the request or failed it, so it may go further in. */
  #isOpen (): boolean {
    return this.#done !== undefined && countSends(this.#request) === this.#sendsBefore && !this.#reply.sent
  }

  enter (): void {
    if (this.entered === this.layers.length) return this.#leave()
    const frame = new Frame(this.layers[this.entered++]!, this)
    try {
      const result = frame.layer.handle(this.#request, new Proxy(this.#reply, frame), (value) => this.#next(frame, value))
      if (frame.resume === undefined && !isThenable(result)) this.#onEnd(frame)
      else (result instanceof Promise ? result : Promise.resolve(result)).then(() => this.#onEnd(frame), (error) => this.#onThrow(frame, error))
    } catch (error) {
      this.#onThrow(frame, error)
    }
  }

  #leave (error?: unknown): void {
    const done = this.#done!
    this.#done = undefined
    try {
      done(error)
    } catch (thrown) {
      done(thrown) // as Fastify would, had it come up through its own call of the hook
    }
  }

  #next (frame: Frame, value: unknown): Promise<MiddlewareResponse> {
    if (frame.resume !== undefined) {
      const error = new NextTwice(quote(frame.layer.label))
      const rejection = Promise.reject(error)
      rejection.catch(noop) // the request fails whether or not the layer awaits this
      this.#fail(frame, error)
      return rejection
    }

    const response = new Promise<MiddlewareResponse>((resolve) => { frame.resume = resolve })
    if (this.#response === undefined) this.#stack.push(frame)
    else frame.resume!({ ...this.#response }) // too late for a turn
    const refusal = value === undefined ? undefined : refusalIn(value)
    if (refusal !== undefined) this.#fail(frame, refusal)
    else if (this.#isOpen()) this.enter()
    return response
  }

  /** A layer that has neither replied, begun a raw response nor called `next()` must not leave the request hanging. */
  #onEnd (frame: Frame): void {
    frame.hasEnded = true
    if (frame === this.#current) this.#endTurn(frame)
    else if (frame.resume === undefined && this.#isOpen() && !this.#reply.raw.headersSent) this.#leave(new NoReply(quote(frame.layer.label)))
  }

  #onThrow (frame: Frame, error: unknown): void {
    // Fastify takes a falsy error for a success.
    this.#fail(frame, error || new InvalidMiddleware(quote(frame.layer.label), `threw ${describe(error)}. Throw an Error.`))
    this.#onEnd(frame)
  }

  #fail (frame: Frame, error: unknown): void {
    if (this.#isOpen()) this.#leave(error)
    else if (frame === this.#current || this.#stack.includes(frame)) frame.failure ??= error
    else this.#logLate(frame, error)
  }

  #logLate ({ layer }: Frame, err: unknown): void {
    const source = { log: this.#reply.log, request: this.#request }
    if (err !== this.#response?.error) logProblem(source, 'error', { err, middleware: layer.label }, 'middleware failed too late to change the response')
  }

  /** The real reply would settle once the response has been sent, and that waits for the layers. */
  onReplyAwaited (frame: Frame, resume: () => void): void {
    if (this.#response !== undefined || this.#reply.sent) return resume()
    ;(this.#onResponse ??= []).push(resume)
    // As in a handler, `return reply` promises a `send` later.
    const { timeout } = routeOf(this.#request).settings
    if (frame.resume !== undefined || timeout === 0) return
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => this.#onEnd(frame), timeout)
  }

  // The way out

  onHeld (held: HeldResponse): void {
    if (this.#isUnwound) return held.proceed()
    this.#held = held
    if (this.#current === undefined) this.#beginTurn(held.error)
  }

  onEnded (error: unknown): void {
    if (!this.#isUnwound && this.#current === undefined) this.#beginTurn(error)
  }

  /** Returns a promise only if some layer has still to unwind. */
  unwound (): Promise<void> | undefined {
    if (!this.#isUnwound) return new Promise((resolve) => (this.#onUnwound ??= []).push(resolve))
  }

  #beginTurn (error: unknown): void {
    const held = this.#held
    const response = this.#response = { payload: held?.payload, error } as MiddlewareResponse
    const frame = this.#current = this.#stack.pop()
    this.#done = undefined
    if (this.#timer !== undefined) clearTimeout(this.#timer)
    this.#onResponse?.splice(0).forEach((resume) => resume())
    if (frame === undefined) {
      this.#isUnwound = true
      this.#onUnwound?.splice(0).forEach((resolve) => resolve())
      return held?.proceed()
    }

    frame.state = held?.state
    frame.hasSetStatus = false
    this.#settleResponse = isResponse(response.payload) ? showResponse(held!.view(), response.payload) : undefined
    frame.resume!(response)
    // It did not await `next()`, but it may have chained an edit to it.
    if (frame.hasEnded) nextMicrotask().then(() => this.#endTurn(frame))
    if (!this.#isWatched) Onion.#watch(this)
    this.#isWatched = true
  }

  #endTurn (frame: Frame): void {
    if (frame !== this.#current) return
    const held = frame.state === undefined ? undefined : this.#held
    const { error, payload: left } = this.#response!
    const payload = this.#settleResponse === undefined ? left : this.#settleResponse(left)
    frame.state = this.#current = undefined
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

  /** The layer that has the response replaces it. For any other, this is Fastify's own method, so the first response wins. */
  onAnswer (frame: Frame, method: Answer, payload: unknown): void {
    const held = this.#held
    if (frame !== this.#current || held?.isBypassed !== false) {
      this.#done = undefined
      this.#reply[method](payload)
      return
    }

    if (this.#response!.payload !== held.payload && this.#response!.payload !== payload) discard(this.#response!.payload)
    frame.state = this.#current = undefined
    if (frame.failure !== undefined) this.#logLate(frame, frame.failure)
    if (payload instanceof Error) return this.#replaceWithError(frame, payload)
    this.#held = undefined
    const reply = held.replace()
    forgetBody(reply, payload)
    try {
      reply[method](payload)
    } catch (error) {
      held.fail(error, 500, true)
    }
  }

  /** The error has a status of its own, whatever that of the response which it replaces. */
  #replaceWithError (frame: Frame, error: unknown): void {
    const held = this.#held!
    const statusCode = errorStatusOf(error) ?? (frame.hasSetStatus ? errorStatusOf(held.state.raw) : undefined)
    this.#held = undefined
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
    this.#timer = setTimeout(() => {
      frame.failure = limit === left ? new HandlerTimeout(handlerTimeout, request.routeOptions.url) : new Stuck(quote(frame.layer.label), timeout)
      this.#endTurn(frame)
    }, Math.max(limit, 0))
  }
}
