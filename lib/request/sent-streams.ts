import type { Readable } from 'node:stream'
import { logProblem, type Source } from '../run/report'
import { noop } from '../support/async'
import { observe } from '../support/observe'
import { isNodeStream } from '../support/payload'

// We listen for the error of a stream that is sent, which keeps it from ending the process. It must not vanish for that.

/**
 * One stream on its way to the client. Whoever takes it over is to listen for its error, as Fastify does.
 * A hook's `payload.pipe(transform)` does not, and `pipe` passes no error on, so the response would hang.
 */
export class SentStream {
  /** An error for which nobody but us has listened, if there is one. */
  unheard: { error: unknown } | undefined
  /** Told of its error, whoever else listens. */
  onError: (error: unknown) => void = noop

  readonly #stream: Readable
  /** These were added before it was sent, so they know nothing of what a hook does with it. */
  readonly #earlierListeners: Function[]
  /** The streams that it is piped into, directly or through others. */
  readonly #destinations: Array<Partial<Readable>> = []
  readonly #onUnheard: () => void

  constructor (stream: Readable, onUnheard: () => void) {
    this.#onUnheard = onUnheard
    this.#stream = stream
    // Ours comes first, so that the listeners that were added with `once` are still there.
    stream.prependListener('error', (error) => this.#onFailed(error))
    this.#earlierListeners = stream.listeners('error')
    this.#followPipes(stream)
  }

  #followPipes (source: Readable): void {
    observe(source, 'pipe', (destination) => {
      const isTheResponse = 'writeHead' in destination
      if (isTheResponse) return
      this.#destinations.push(destination)
      if (isNodeStream(destination)) this.#followPipes(destination)
      if (this.unheard !== undefined) this.#passErrorOn(this.unheard.error)
    })
  }

  #onFailed (error: unknown): void {
    this.onError(error)
    const isHeard = this.#stream.listeners('error').some((listener) => !this.#earlierListeners.includes(listener))
    if (isHeard) return

    this.unheard = { error }
    // Fastify takes a stream that has failed meanwhile, as behind a slow hook, and then finds its error by itself.
    this.#stream.on('newListener', (event) => {
      if (event === 'error') this.unheard = undefined
    })
    this.#passErrorOn(error)
    this.#onUnheard()
  }

  /** Fastify then sees the stream that it was given fail, as it would have without the transform. */
  #passErrorOn (error: unknown): void {
    for (const destination of this.#destinations.splice(0)) {
      destination.on?.('error', noop)
      destination.destroy?.(error as Error)
    }
  }
}

/** The streams of one request. It logs the errors that nobody else has heard by the time the request ends. */
export class SentStreams {
  readonly #source: Source
  readonly #streams = new Map<Readable, SentStream>()
  #hasRequestEnded = false

  constructor (source: Source) {
    this.#source = source
  }

  watch (stream: Readable): SentStream {
    const sent = this.#streams.get(stream) ?? new SentStream(stream, () => this.#logUnheard())
    this.#streams.set(stream, sent)
    return sent
  }

  onRequestEnded (): void {
    this.#hasRequestEnded = true
    this.#logUnheard()
  }

  #logUnheard (): void {
    if (!this.#hasRequestEnded) return
    for (const sent of this.#streams.values()) {
      if (sent.unheard === undefined) continue
      logProblem(this.#source, 'error', { err: sent.unheard.error }, 'a stream that was sent failed behind a hook or a layer')
      sent.unheard = undefined
    }
  }
}
