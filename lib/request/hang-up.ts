import type { AnyReply, AnyRequest } from '../../types/core'
import { nextMicrotask } from '../support/async'
import { NoOutcome } from '../support/errors'
import { observe } from '../support/observe'
import type { HandlerCall, Handlers } from './handler-progress'
import type { OutcomeWatcher } from './outcome'

export interface HangUpOwner {
  readonly request: AnyRequest
  readonly reply: AnyReply | undefined
  readonly watcher: OutcomeWatcher
  readonly handlers: Handlers
  readonly isSent: boolean
  /** Does for a response that Fastify will not send what it would have done before sending it. */
  passUnsent (done: () => void): void
  /** The wait was in vain. The true outcome may still follow. */
  onNoOutcome (error: Error): void
}

/**
 * All that happens once a client has left a request that is still open. No event then tells when Fastify commits to
 * a status, so this observes the calls that would write it, follows the handlers to their end, and bounds the wait.
 */
export class HangUp {
  readonly #owner: HangUpOwner
  readonly #timer: NodeJS.Timeout | undefined
  #requestBeganAt = 0

  constructor (owner: HangUpOwner, timeout: number) {
    this.#owner = owner
    if (timeout > 0) this.#timer = setTimeout(() => this.#giveUp(), timeout).unref()
    for (const call of owner.handlers.awaited) this.follow(call)
    if (owner.reply !== undefined) this.observeWrites(owner.watcher.raw!)
  }

  /** The time since the request began. Over HTTP/2, Fastify has stopped its own clock at the hang-up. */
  get elapsedTime (): number {
    return performance.now() - this.#requestBeganAt
  }

  observeWrites (raw: AnyReply['raw']): void {
    this.#requestBeganAt = performance.now() - this.#owner.reply!.elapsedTime
    const { request, watcher, handlers } = this.#owner
    // A closed HTTP/2 response ignores `writeHead`, status and all.
    observe(raw, 'writeHead', (statusCode: number) => watcher.end(true, statusCode))
    observe(raw, 'end', () => watcher.end(true))

    // A body parser that starts on a destroyed request waits for ever, and the handler never runs.
    request.raw.on('newListener', (event: string) => {
      if (event === 'data' && request.raw.destroyed && !handlers.hasStarted) this.#giveUp()
    })
  }

  /** Fastify is about to destroy a stream that has no client, and may render that as a 500. It is judged before that. */
  onStream (): void {
    this.#owner.watcher.end(true)
  }

  /** Fastify sends nothing for a handler that returns nothing once its client has gone. The status then stands as it is. */
  follow ({ result, errorBefore }: HandlerCall): void {
    const { watcher, handlers } = this.#owner
    const isStillUnanswered = (): boolean => watcher.phase === 'open' && watcher.error === errorBefore
    // The extra microtask lets Fastify act on the result first.
    result.then(nextMicrotask).then(() => {
      if (!isStillUnanswered()) return
      if (this.#owner.isSent) watcher.end(true)
      else if (!handlers.stillMeansToSend(result)) this.#owner.passUnsent(() => watcher.end(true))
    }, (error) => {
      // No error handler answers for a hijacked reply.
      if (isStillUnanswered() && this.#owner.isSent) watcher.fail(error)
    })
  }

  stop (): void {
    clearTimeout(this.#timer)
  }

  #giveUp (): void {
    const { watcher, isSent, handlers } = this.#owner
    const isHandlerAtWork = handlers.hasStarted && !handlers.hasReturned
    this.stop()
    if (isSent && !isHandlerAtWork) watcher.end(true)
    else if (watcher.phase !== 'ended') this.#owner.onNoOutcome(new NoOutcome())
  }
}
