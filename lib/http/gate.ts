import type { AnyReply, RequestOutcome } from '../../types/core'
import { intercept } from './intercept'
import { discard, forgetGuessedType, isStream, muteErrors } from './payload'

/** Passes the payload on, or an error for the error handler to render. */
export type Proceed = (error: unknown, payload?: unknown) => void

/** Something that has its say between the handler's response and the socket. */
export interface Step {
  /** Called again when an error or a new `send` replaces the response. The earlier `proceed` is then void. */
  onSend (payload: unknown, proceed: Proceed): void
  /** The request has ended, perhaps without any `onSend`. */
  onOutcome? (outcome: RequestOutcome): void
  /** It waits for a user's function. If that ends in `return reply`, the two must not wait for each other. */
  readonly awaitsUser?: boolean
  /** Someone has begun to wait for the end of the response, by `await reply` or `return reply`. */
  onReplyAwaited? (): void
  /** It has paused the request in a hook of its own, so the handler cannot start. */
  readonly blocksHandler?: boolean
}

/** Each stage relies on the status that the ones before it leave, in whichever order the plugins were registered. */
export const Stage = { middleware: 0, jobs: 1, inline: 2 } as const

const resolved = Promise.resolve()

/** Two microtasks let the sender's own `return reply` take effect, before a step's `awaitsUser` turns true. */
export function afterSenderReturns (callback: () => void): void {
  resolved.then().then(callback)
}

export interface GateOwner {
  readonly reply: AnyReply | undefined
  readonly handlerStarted: boolean
  write (payload: unknown, done: Proceed): void
  fail (error: unknown, done: Proceed): void
}

/**
 * Holds one request's response back while its steps run. Code that is right
 * when `reply.send` writes at once has to stay right, hence the care for `reply`.
 */
export class Gate {
  readonly steps: Array<Step | undefined> = [undefined, undefined, undefined]
  readonly #owner: GateOwner
  /** The `onSend` call that is held. */
  #held: Proceed | undefined
  /** The latest payload that was held and not passed on. */
  #payload: unknown
  #masked = false

  constructor (owner: GateOwner) {
    this.#owner = owner
  }

  get isHolding (): boolean {
    return this.#held !== undefined
  }

  hold (payload: unknown, done: Proceed): void {
    this.#held = done
    let stage = 0

    const proceed: Proceed = (error, payload) => {
      if (this.#held !== done) return
      if (error !== undefined) return this.#release(error, done)
      // A new stream may be reading from the one that it replaces.
      if (!isStream(payload)) discard(this.#payload)
      muteErrors(this.#payload = payload)
      while (stage < this.steps.length) {
        const step = this.steps[stage++]
        if (step !== undefined) return step.onSend(payload, proceed)
      }
      this.#release(undefined, done)
    }

    proceed(undefined, payload)
    if (this.#held !== done) return
    this.#mask(!this.#owner.handlerStarted && !this.steps.some((step) => step?.blocksHandler))
  }

  /** Makes a call of `reply.send` while a response is held, which the new one replaces. */
  resend (args: unknown[], send: (...args: unknown[]) => unknown): void {
    // Fastify sends again for an async handler that called `send` and returned nothing, as the reply is not out yet.
    if (args.length === 1 && args[0] === undefined) return
    const held = this.#held
    const reply = this.#owner.reply!
    this.#mask(false)
    forgetGuessedType(reply)
    send(...args)
    // Once `handlerTimeout` has struck, Fastify ignores any other `send`.
    if (this.#held === held && reply.request.signal?.reason?.code !== 'FST_ERR_HANDLER_TIMEOUT') this.#held = undefined
  }

  /**
   * Fastify goes on to the handler unless `reply.sent`. Without the mask, holding the
   * 401 of an async hook that does not `return reply` would let the handler run.
   */
  #mask (masked: boolean): void {
    if (masked === this.#masked) return
    this.#masked = masked
    if (masked) Object.defineProperty(this.#owner.reply, 'sent', { value: true, configurable: true })
    else Reflect.deleteProperty(this.#owner.reply!, 'sent')
  }

  /** `reply` is a thenable that settles when the response has ended. The mask must not hasten that. */
  observeThen (): void {
    intercept(this.#owner.reply!, 'then', (then, [fulfilled, rejected]) => {
      if (this.isHolding && this.steps.some((step) => step?.awaitsUser)) return fulfilled()
      for (const step of this.steps) step?.onReplyAwaited?.()
      const masked = this.#masked
      this.#mask(false)
      then(fulfilled, rejected)
      this.#mask(masked)
    })
  }

  #release (error: unknown, done: Proceed): void {
    const payload = this.#payload
    this.#held = this.#payload = undefined
    this.#mask(false)
    if (this.#owner.reply!.sent) return discard(payload) // a step has hijacked the reply
    if (error === undefined) {
      try {
        return this.#owner.write(payload, done)
      } catch (thrown) {
        error = thrown // such as an invalid header, with no caller left on the stack to catch it
      }
    }
    discard(payload)
    this.#owner.fail(error, done)
  }
}
