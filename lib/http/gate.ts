import type { AnyReply, RequestOutcome } from '../../types/core'
import { discard, muteErrors } from './payload'

/** Passes the payload on, or an error for the error handler to render. */
export type Proceed = (error: unknown, payload?: unknown) => void

/** Something that has its say between the handler's response and the socket. */
export interface Step {
  /** Called again when an error or a new `send` replaces the response. The earlier `proceed` is then void. */
  onSend (payload: unknown, proceed: Proceed): void
  /** The request has ended, perhaps without any `onSend`. */
  onOutcome? (outcome: RequestOutcome): void
}

/** Each stage relies on the status that the ones before it leave, in whichever order the plugins were registered. */
export const Stage = { middleware: 0, jobs: 1, inline: 2 } as const

export interface GateOwner {
  readonly reply: AnyReply | undefined
  readonly handlerStarted: boolean
  write (payload: unknown, done: Proceed): void
}

/** Holds one request's response back while its steps run. */
export class Gate {
  readonly steps: Array<Step | undefined> = [undefined, undefined, undefined]
  readonly #owner: GateOwner
  /** The response that is held. */
  #held: { payload: unknown } | undefined
  #masked = false

  constructor (owner: GateOwner) {
    this.#owner = owner
  }

  get isHolding (): boolean {
    return this.#held !== undefined
  }

  hold (payload: unknown, done: Proceed): void {
    if (this.#held !== undefined && this.#held.payload !== payload) discard(this.#held.payload)
    const held = this.#held = { payload }
    let stage = 0

    const proceed: Proceed = (error, payload) => {
      if (this.#held !== held) return
      held.payload = payload
      if (error !== undefined) return this.#release(error, payload, done)
      muteErrors(payload)
      while (stage < this.steps.length) {
        const step = this.steps[stage++]
        if (step !== undefined) return step.onSend(payload, proceed)
      }
      this.#release(undefined, payload, done)
    }

    proceed(undefined, payload)
    if (this.#held === held && !this.#owner.handlerStarted) this.#mask()
  }

  /**
   * Fastify goes on to the handler unless `reply.sent`. Without this, holding the 401
   * of an async hook that does not `return reply` would let the handler run.
   */
  #mask (): void {
    this.#masked = true
    Object.defineProperty(this.#owner.reply, 'sent', { value: true, configurable: true })
  }

  unmask (): void {
    if (this.#masked) Reflect.deleteProperty(this.#owner.reply!, 'sent')
    this.#masked = false
  }

  #release (error: unknown, payload: unknown, done: Proceed): void {
    this.#held = undefined
    this.unmask()
    if (error !== undefined) {
      discard(payload)
      return done(error)
    }
    try {
      this.#owner.write(payload, done)
    } catch (error) {
      // Such as an invalid header. No caller is left on the stack to catch it.
      done(error)
    }
  }
}
