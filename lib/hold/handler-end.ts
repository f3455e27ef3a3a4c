import type { Exchange } from '../request/exchange'
import { nextMicrotask } from '../support/async'
import { HandlerUnfinished } from '../support/errors'

/**
 * Waits for the handler of a request that has ended with no response to hold: it was hijacked or written raw, and may
 * have lost its client. A layer that unwound before the handler's end would commit half of its work.
 */
export class HandlerEnd {
  readonly #exchange: Exchange
  #onEnd: ((error: unknown) => void) | undefined
  #timer: NodeJS.Timeout | undefined

  constructor (exchange: Exchange, onEnd: (error: unknown) => void) {
    this.#exchange = exchange
    this.#onEnd = onEnd
    nextMicrotask().then(() => this.#follow()) // the handler may be on the stack
  }

  /** A handler that waits for a reply which nobody can receive any more has done all that it will do. */
  onReplyAwaited (): void {
    nextMicrotask().then(() => this.#exchange.handlers.waitsForReply && !this.#exchange.isSent && this.#end(undefined))
  }

  #follow (): void {
    const { handlers, route: { settings: { timeout } } } = this.#exchange
    if (handlers.latest === null) return this.#end(new HandlerUnfinished('threw'))
    if (timeout > 0) this.#timer = setTimeout(() => this.#end(new HandlerUnfinished(`was still at work ${timeout} ms`)), timeout).unref()
    // These settle after Fastify's own reactions, which may bring a response after all.
    Promise.all(handlers.awaited.map(({ result }) => result)).then(() => this.#end(undefined), (error) => this.#end(error ?? new HandlerUnfinished('threw')))
    this.onReplyAwaited()
  }

  #end (error: unknown): void {
    const onEnd = this.#onEnd
    this.#onEnd = undefined
    clearTimeout(this.#timer)
    onEnd?.(error)
  }
}
