import type { AnyReply, AnyRequest, RequestOutcome } from '../../types/core'
import type { MiddlewareResponse, Next } from '../../types/middleware'
import { logError } from '../report'
import { afterSenderReturns, discard, isSendable, muteErrors, type Exchange, type Proceed, type Step } from '../seam'
import { describe, isThenable, quote } from '../validate'
import { InvalidMiddleware, NextTwice, NoReply } from './errors'

export interface Layer {
  readonly label: string
  handle (request: AnyRequest, reply: AnyReply, next: Next): unknown
}

/** One layer's run in one request. */
interface Frame {
  readonly layer: Layer
  /** Resolves its `next()`, once that has been called. */
  resume: ((response: MiddlewareResponse) => void) | undefined
  ended: boolean
  /** An error that has to wait until the response comes back to this layer. */
  failure: unknown
}

/**
 * One request's way through its layers. It pauses the request in a hook on the
 * way in, and the response in `onSend` on the way out.
 *
 *     entering -> waiting (for a response) -> unwinding -> done
 *
 * A layer that throws or sends on the way out takes it back to waiting.
 */
export class Onion implements Step {
  readonly #exchange: Exchange
  readonly #reply: AnyReply
  readonly #layers: readonly Layer[]
  readonly #done: (error?: any) => void

  #state: 'entering' | 'waiting' | 'unwinding' | 'done' = 'entering'
  /** The layers that are inside their `next()`, outermost first. */
  readonly #stack: Frame[] = []
  /** The layer that has the response. */
  #current: Frame | undefined
  #response: MiddlewareResponse | undefined
  /** Missing if the request ended without a response to hold. */
  #proceed: Proceed | undefined
  #raised: unknown
  /** The last layer that was entered. */
  #innermost: Frame | undefined
  #deadlockTimer: NodeJS.Timeout | undefined
  #onUnwound: Array<() => void> | undefined
  blocksHandler = true

  constructor (exchange: Exchange, reply: AnyReply, layers: readonly Layer[], done: (error?: Error) => void) {
    this.#exchange = exchange
    this.#reply = reply
    this.#layers = layers
    this.#done = done
  }

  get awaitsUser (): boolean {
    return this.#current !== undefined
  }

  /** Nothing has answered the request or failed it, so it may go further in. */
  get #isOpen (): boolean {
    return this.#state === 'entering' && this.#exchange.sends === 0 && !this.#reply.sent && !this.#reply.raw.headersSent
  }

  enter (index = 0): void {
    const layer = this.#layers[index]
    if (layer === undefined) return this.#leaveToFastify()

    const frame: Frame = this.#innermost = { layer, resume: undefined, ended: false, failure: undefined }
    try {
      const result = layer.handle(this.#exchange.request, this.#reply, (argument?: unknown) => this.#next(frame, index, argument))
      if (result === this.#reply && frame.resume !== undefined) this.#onEnd(frame)
      else if (isThenable(result)) result.then(() => this.#onEnd(frame), (error) => this.#onThrow(frame, error))
      else this.#onEnd(frame)
    } catch (error) {
      this.#onThrow(frame, error)
    }
  }

  onSend (payload: unknown, proceed: Proceed): void {
    if (this.#state === 'done' || (this.#stack.length === 0 && this.#current === undefined)) {
      this.#finish()
      return proceed(undefined, payload)
    }
    this.#proceed = proceed
    this.#startUnwinding(payload, this.#exchange.watcher.error)
  }

  onOutcome ({ error }: RequestOutcome): void {
    if (this.#state === 'unwinding' || this.#state === 'done') return
    this.#proceed = undefined
    this.#startUnwinding(undefined, error)
  }

  /** A layer that waits for the response, which in turn waits for that layer, looks just like a slow one. Only time tells. */
  onReplyAwaited (): void {
    const { timeout } = this.#exchange.route.settings
    if (timeout > 0 && this.#state !== 'done') this.#deadlockTimer ??= setTimeout(() => this.#breakDeadlock(), timeout)
  }

  /** Returns a promise only if some layer has still to unwind. */
  unwound (): Promise<void> | undefined {
    if (this.#state !== 'done') return new Promise((resolve) => (this.#onUnwound ??= []).push(resolve))
  }

  #leaveToFastify (): void {
    this.#state = 'waiting'
    this.blocksHandler = false
    try {
      this.#done()
    } catch (error) {
      this.#done(error) // as Fastify would, had it come up through its own call of the hook
    }
  }

  #next (frame: Frame, index: number, argument: unknown): Promise<MiddlewareResponse> {
    if (frame.resume !== undefined) {
      const error = new NextTwice(quote(frame.layer.label))
      const rejection = Promise.reject(error)
      rejection.catch(() => {}) // the request fails whether or not the layer awaits this
      this.#fail(frame, error)
      return rejection
    }

    const response = new Promise<MiddlewareResponse>((resolve) => { frame.resume = resolve })
    if (this.#state === 'unwinding' || this.#state === 'done') frame.resume!({ ...this.#response! })
    else this.#stack.push(frame)
    // `next(error)` is how Express refuses a request. It must not let one in.
    if (argument instanceof Error) this.#fail(frame, argument)
    if (this.#isOpen) this.enter(index + 1)
    return response
  }

  #onEnd (frame: Frame): void {
    frame.ended = true
    if (frame === this.#current) this.#unwind()
    else if (frame.resume === undefined && this.#isOpen) this.#fail(frame, new NoReply(quote(frame.layer.label)))
  }

  #onThrow (frame: Frame, error: unknown): void {
    // Fastify takes a falsy error for a success.
    this.#fail(frame, error || new InvalidMiddleware(quote(frame.layer.label), `threw ${describe(error)}. Throw an Error.`))
    this.#onEnd(frame)
  }

  #fail (frame: Frame, error: unknown): void {
    if (error === this.#raised) return
    if (this.#isOpen) {
      this.#state = 'waiting'
      this.#done(this.#raised = error)
    } else if (frame === this.#current || this.#stack.includes(frame)) {
      frame.failure ??= error
    } else {
      this.#logLate(frame, error)
    }
  }

  #breakDeadlock (): void {
    const frame = this.#isOpen ? this.#innermost : this.#current
    if (frame !== undefined) this.#onThrow(frame, new NoReply(quote(frame.layer.label)))
  }

  #logLate ({ layer }: Frame, err: unknown): void {
    logError(this.#reply.log, { err, middleware: layer.label }, 'middleware failed too late to change the response')
  }

  #startUnwinding (payload: unknown, error: unknown): void {
    const response = this.#response = { payload, error } as MiddlewareResponse
    this.#state = 'unwinding'
    // A layer that has sent a response of its own is not awaited: `return reply.send()` ends only after that response.
    if (this.#current?.failure !== undefined) this.#logLate(this.#current, this.#current.failure)
    this.#current = undefined
    afterSenderReturns(() => { if (this.#response === response) this.#unwind() })
  }

  /** Takes the response from the layer that has it, and hands it to the next one out. */
  #unwind (): void {
    const response = this.#response!
    if (this.#proceed !== undefined && !this.#exchange.isHolding) {
      this.#state = 'waiting' // a new `send` is on its way here
      return
    }

    const inner = this.#current
    this.#current = undefined
    if (inner !== undefined && !this.#accept(inner, response)) return

    const outer = this.#current = this.#stack.pop()
    if (outer === undefined) {
      this.#finish()
      // To Fastify `undefined` means "unchanged", and its HEAD routes cannot take `null`.
      return this.#proceed?.(undefined, response.payload ?? (this.#exchange.request.method === 'HEAD' ? '' : null))
    }
    outer.resume!(response)
    this.#deadlockTimer?.refresh()
    // It did not await `next()`, but it may have chained an edit to it.
    if (outer.ended) queueMicrotask(() => { if (this.#current === outer) this.#unwind() })
  }

  /** Returns false if the layer has failed, and the error handler is to make a new response. */
  #accept (frame: Frame, { payload }: MiddlewareResponse): boolean {
    muteErrors(payload)
    const failure = frame.failure ?? (isSendable(payload)
      ? undefined
      : new InvalidMiddleware(quote(frame.layer.label), `left ${describe(payload)} as the payload. It takes a string, a Buffer or a stream, so serialize it first.`))
    if (failure === undefined) return true
    if (this.#proceed === undefined) {
      this.#logLate(frame, failure)
      return true
    }
    discard(payload)
    this.#state = 'waiting'
    this.#reply.code(500)
    this.#proceed(failure)
    return false
  }

  #finish (): void {
    this.#state = 'done'
    clearTimeout(this.#deadlockTimer)
    this.#onUnwound?.splice(0).forEach((resolve) => resolve())
  }
}
