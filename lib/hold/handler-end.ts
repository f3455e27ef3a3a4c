import type { RequestState } from '../request/state'
import { nextMicrotask } from '../support/async'
import { HandlerUnfinished } from '../support/errors'

/**
 * Waits for the handler of a request that has ended with no response to hold, because the app has answered on the raw
 * response. The layers must not go on before the handler has ended: a transaction would commit half of its work.
 */
export class HandlerEnd {
  readonly #state: RequestState
  /** Cleared once it has been called. */
  #onEnd: ((error: unknown) => void) | undefined
  #timer: NodeJS.Timeout | undefined

  /** `onEnd` gets an error if the handler has failed. */
  constructor (state: RequestState, onEnd: (error: unknown) => void) {
    this.#state = state
    this.#onEnd = onEnd
    // The handler may still be on the stack.
    nextMicrotask().then(() => this.#followHandler())
  }

  /** A handler that waits for a reply which nobody can receive any more has done all that it will do. */
  onReplyAwaited (): void {
    nextMicrotask().then(() => {
      const { handlers, isSent } = this.#state
      if (handlers.waitsForReply && !isSent) this.#end(undefined)
    })
  }

  #followHandler (): void {
    const { handlers, route } = this.#state
    if (handlers.hasThrown) return this.#end(new HandlerUnfinished('threw'))

    const { timeout } = route.settings
    if (timeout > 0) {
      const giveUp = (): void => this.#end(new HandlerUnfinished(`was still at work ${timeout} ms`))
      this.#timer = setTimeout(giveUp, timeout).unref()
    }

    // Fastify reacts to these promises before we do, and may send a response after all.
    Promise.all(handlers.asyncCalls.map(({ result }) => result)).then(
      () => this.#end(undefined),
      (error) => this.#end(error ?? new HandlerUnfinished('threw'))
    )
    this.onReplyAwaited()
  }

  #end (error: unknown): void {
    const onEnd = this.#onEnd
    this.#onEnd = undefined
    clearTimeout(this.#timer)
    onEnd?.(error)
  }
}
