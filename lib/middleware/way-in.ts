import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { countSends, routeOf } from '../add-on'
import { isThenable, noop } from '../support/async'
import { describe, quote } from '../support/validate'
import { InvalidMiddleware, NextTwice, NoReply } from './errors'
import { Frame, type Answer, type FrameOwner, type Layer } from './frame'
import { refusalIn } from './refusal'
import { WayOut } from './way-out'

/** Pauses a request in a Fastify hook until all its middleware has let it through, or one has stopped it. */
export class WayIn implements FrameOwner {
  /** How many of the layers have been entered. */
  entered = 0
  readonly layers: readonly Layer[]
  readonly wayOut: WayOut
  #phase: 'entering' | 'over' = 'entering'
  readonly #request: AnyRequest
  readonly #reply: AnyReply
  /** Lets Fastify go on. */
  readonly #done: (error?: any) => void
  readonly #sendsBefore: number

  constructor (request: AnyRequest, reply: AnyReply, layers: readonly Layer[], done: (error?: Error) => void) {
    this.#request = request
    this.#reply = reply
    this.layers = layers
    this.#done = done
    this.#sendsBefore = countSends(request)
    this.wayOut = new WayOut(request, reply)
  }

  enter (): void {
    if (this.entered === this.layers.length) return this.#leave()
    this.#runLayer(this.layers[this.entered++]!)
  }

  onAnswer (frame: Frame, method: Answer, payload: unknown): void {
    if (this.wayOut.replace(frame, method, payload)) return
    this.#phase = 'over'
    this.#reply[method](payload)
  }

  /** The real reply would settle once the response has been sent, and that waits for the layers. */
  onReplyAwaited (frame: Frame, resume: () => void): void {
    const { wayOut } = this
    if (wayOut.phase !== 'waiting' || this.#reply.sent) return resume()
    // As in a handler, `return reply` promises a `send` later. The timer bounds the wait for it.
    const { timeout } = routeOf(this.#request).settings
    const timer = frame.resume === undefined && timeout > 0 ? setTimeout(() => this.#onEnd(frame), timeout) : undefined
    wayOut.onBegun(() => {
      clearTimeout(timer)
      resume()
    })
  }

  /** Nothing has answered the request or failed it. */
  #isUnanswered (): boolean {
    return countSends(this.#request) === this.#sendsBefore && !this.#reply.sent && this.wayOut.phase === 'waiting'
  }

  #isOpen (): boolean {
    return this.#phase === 'entering' && this.#isUnanswered()
  }

  #leave (error?: unknown): void {
    this.#phase = 'over'
    try {
      this.#done(error)
    } catch (thrown) {
      this.#done(thrown) // as Fastify would, had it come up through its own call of the hook
    }
  }

  #runLayer (layer: Layer): void {
    const frame = new Frame(layer, this)
    try {
      const result = layer.handle(this.#request, new Proxy(this.#reply, frame), (value) => this.#next(frame, value))
      if (frame.resume === undefined && !isThenable(result)) this.#onEnd(frame)
      else (result instanceof Promise ? result : Promise.resolve(result)).then(() => this.#onEnd(frame), (error) => this.#onThrow(frame, error))
    } catch (error) {
      this.#onThrow(frame, error)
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

    const response = this.wayOut.awaitTurn(frame)
    const refusal = value === undefined ? undefined : refusalIn(value)
    if (refusal !== undefined) this.#fail(frame, refusal)
    else if (this.#isOpen()) this.enter()
    return response
  }

  /** A layer that has neither replied, begun a raw response nor called `next()` must not leave the request hanging. */
  #onEnd (frame: Frame): void {
    frame.hasEnded = true
    if (frame.resume !== undefined) this.wayOut.endTurn(frame)
    else if (this.#isOpen() && !this.#reply.raw.headersSent) this.#leave(new NoReply(quote(frame.layer.label)))
  }

  #onThrow (frame: Frame, error: unknown): void {
    // Fastify takes a falsy error for a success.
    this.#fail(frame, error || new InvalidMiddleware(quote(frame.layer.label), `threw ${describe(error)}. Throw an Error.`))
    this.#onEnd(frame)
  }

  #fail (frame: Frame, error: unknown): void {
    if (this.#isOpen()) this.#leave(error)
    else this.wayOut.fail(frame, error)
  }
}
