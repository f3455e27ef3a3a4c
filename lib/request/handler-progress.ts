import type { AnyReply } from '../../types/core'
import { awaitReply } from '../fastify/reply'
import { nextTurn } from '../support/async'

/** A call of an async handler, error handler or not-found handler. */
export interface HandlerCall {
  readonly result: Promise<unknown>
  /** The request's error at that time. If it has another one later, an error handler has taken over. */
  readonly errorAtCall: unknown
}

type HandlerPhase = 'not started' | 'running' | 'threw' | 'returned' | 'returned a promise'

/**
 * Whether the app has waited for `reply`, with `await reply` or `return reply`.
 * Before 5.12.9, Fastify ends that wait when the client leaves, although nothing was sent.
 */
type ReplyWait = 'none' | 'waiting' | 'just woken by a hang-up' | 'woken by a hang-up'

function phaseAfter (result: unknown): HandlerPhase {
  return result instanceof Promise ? 'returned a promise' : 'returned'
}

/** How far the app's handlers are with one request. That matters only if the request ends without a response. */
export class HandlerProgress {
  #routeHandler: HandlerPhase = 'not started'
  /** The promise that the route's handler has returned, or what it has thrown. */
  #routeHandlerResult: unknown
  /** The error handler or not-found handler that was called last. */
  #laterHandler: HandlerPhase | undefined
  #laterCalls: HandlerCall[] | undefined

  #replyWait: ReplyWait = 'none'
  /** Each of these ends one wait for `reply`. */
  #replyWaiters: Set<() => void> | undefined

  #latestHandler (): HandlerPhase {
    return this.#laterHandler ?? this.#routeHandler
  }

  get hasStarted (): boolean {
    return this.#routeHandler !== 'not started'
  }

  /** The handler that was called last has returned synchronously, or only waits for `reply`. */
  get areKnownIdle (): boolean {
    const latest = this.#latestHandler()
    return latest === 'returned' || (latest === 'returned a promise' && this.#replyWait !== 'none')
  }

  /** An async handler that has resolved counts too, because we do not look at its promise here. */
  get mayBeAtWork (): boolean {
    return this.hasStarted && !this.areKnownIdle
  }

  /** The route's handler has thrown synchronously, and no error handler has been called. */
  get hasThrown (): boolean {
    return this.#latestHandler() === 'threw'
  }

  get thrown (): unknown {
    return this.#routeHandlerResult
  }

  get waitsForReply (): boolean {
    return this.#replyWaiters !== undefined && this.#replyWaiters.size > 0
  }

  /** The calls whose promises Fastify awaits. */
  get asyncCalls (): HandlerCall[] {
    const laterCalls = this.#laterCalls ?? []
    const result = this.#routeHandlerResult
    return result instanceof Promise ? [{ result, errorAtCall: undefined }, ...laterCalls] : laterCalls
  }

  onRouteHandlerStarted (): void {
    this.#routeHandler = 'running'
  }

  onRouteHandlerReturned (result: unknown): void {
    this.#routeHandler = phaseAfter(result)
    if (result instanceof Promise) this.#routeHandlerResult = result
  }

  onRouteHandlerThrew (error: unknown): void {
    this.#routeHandler = 'threw'
    this.#routeHandlerResult = error
  }

  /** An error handler or a not-found handler has returned. */
  onLaterHandlerReturned (result: unknown, errorAtCall: unknown): void {
    this.#laterHandler = phaseAfter(result)
    if (!(result instanceof Promise)) return
    this.#laterCalls ??= []
    this.#laterCalls.push({ result, errorAtCall })
  }

  forgetResult (): void {
    this.#routeHandlerResult = undefined
  }

  /** Does what `reply.then` does, and notes the wait. */
  awaitReply (reply: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
    const waiters = this.#replyWaiters ?? new Set()
    function endWait (): void {
      if (waiters.delete(endWait)) fulfilled()
    }
    this.#replyWaiters = waiters.add(endWait)
    this.#replyWait = 'waiting'

    awaitReply(reply, (wasSent) => {
      if (!wasSent) this.#onWokenByHangUp()
      endWait()
    }, rejected)
  }

  endReplyWaits (): void {
    this.#replyWaiters?.forEach((endWait) => endWait())
  }

  /**
   * A function that has ended only because a hang-up woke it from `await reply` has not given its answer yet.
   * We assume that of any function that ends right after the hang-up, and of the route's handler whenever it ends.
   */
  stillMeansToSend (result: Promise<unknown>): boolean {
    if (this.#replyWait === 'just woken by a hang-up') return true
    return this.#replyWait === 'woken by a hang-up' && result === this.#routeHandlerResult
  }

  #onWokenByHangUp (): void {
    this.#replyWait = 'just woken by a hang-up'
    nextTurn().then(() => { this.#replyWait = 'woken by a hang-up' })
  }
}
