import type { AnyReply } from '../../types/core'
import { awaitReply } from '../fastify/reply'
import { nextTurn } from '../support/async'
import type { Slots } from './slots'

/** An async handler, error handler or not-found handler that was called, and the request's error at that time. */
export interface HandlerCall {
  readonly result: Promise<unknown>
  readonly errorBefore: unknown
}

/** How far the app's own code is with one request. */
export class Handlers {
  readonly #slots: Slots
  readonly #later: HandlerCall[] = []
  #waits: Set<() => void> | undefined
  #latest: Promise<unknown> | true | undefined
  /** Whether anyone has had to wait for `reply`, and whether an early Fastify has ended that wait without a response. */
  #replyWait: 'none' | 'waiting' | 'just cut short' | 'cut short' = 'none'

  constructor (slots: Slots) {
    this.#slots = slots
  }

  get hasStarted (): boolean {
    return this.#slots.result !== undefined
  }

  /** What the handler that was called last has returned: its promise, or `true` if there is none. */
  get latest (): Promise<unknown> | true | null | undefined {
    return this.#latest ?? this.#slots.result
  }

  /** That handler has returned, or only waits for `reply`. */
  get hasReturned (): boolean {
    const { latest } = this
    return latest === true || (latest instanceof Promise && this.#replyWait !== 'none')
  }

  get waitsForReply (): boolean {
    return this.#waits !== undefined && this.#waits.size > 0
  }

  /** The calls whose promises Fastify awaits. */
  get awaited (): HandlerCall[] {
    const result = this.#slots.result
    return result instanceof Promise ? [{ result, errorBefore: undefined }, ...this.#later] : this.#later
  }

  /** An error handler or a not-found handler has returned. */
  add (result: unknown, errorBefore: unknown): void {
    this.#latest = result instanceof Promise ? result : true
    if (result instanceof Promise) this.#later.push({ result, errorBefore })
  }

  awaitReply (reply: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
    this.#replyWait = 'waiting'
    const waits = this.#waits ??= new Set()
    const fulfil = (): void => { if (waits.delete(fulfil)) fulfilled() }
    waits.add(fulfil)
    awaitReply(reply, fulfil, rejected, () => {
      this.#replyWait = 'just cut short'
      nextTurn().then(() => { this.#replyWait = 'cut short' })
    })
  }

  endReplyWaits (): void {
    this.#waits?.forEach((fulfil) => fulfil())
  }

  /** A function that ended only because its wait for `reply` was cut short has not given its answer yet. */
  stillMeansToSend (result: Promise<unknown>): boolean {
    return this.#replyWait === 'just cut short' || (this.#replyWait === 'cut short' && result === this.#slots.result)
  }
}
