import type { Readable } from 'node:stream'
import { beforePipe } from '../fastify/observe'
import { logProblem, type ReportSource } from '../run/report'
import { noop } from '../support/async'
import { isNodeStream } from '../support/payload'

// We listen for the error of a stream that is sent, and so Node no longer ends the process for it.
// This file sees to it that the error does not vanish instead.

/**
 * One stream on its way to the client. Whoever takes it over is meant to listen for its error, as Fastify does.
 * A hook's `payload.pipe(transform)` does not listen, and `pipe` passes no error on, so the response would hang.
 */
class SentStream {
  /** Told of the stream's error, whoever else listens. */
  onError: (error: unknown) => void = noop

  readonly #stream: Readable
  readonly #onUnheardError: () => void
  /** These were added before the stream was sent, so they know nothing of what a hook does with it. */
  readonly #earlierListeners: Function[]
  /** The streams that it is piped into, directly or through others. */
  readonly #destinations: Array<Partial<Readable>> = []
  /** Set while nobody but us has listened for the stream's error. */
  #unheard: { error: unknown } | undefined

  constructor (stream: Readable, onUnheardError: () => void) {
    this.#stream = stream
    this.#onUnheardError = onUnheardError
    // Our listener comes first, so that it still sees those that were added with `once`.
    stream.prependListener('error', (error) => this.#onFailed(error))
    this.#earlierListeners = stream.listeners('error')
    this.#followPipes(stream)
  }

  /** Returns the error that nobody else has heard, if there is one, and only once. */
  takeUnheard (): { error: unknown } | undefined {
    const unheard = this.#unheard
    this.#unheard = undefined
    return unheard
  }

  #followPipes (source: Readable): void {
    beforePipe(source, (destination) => {
      const isTheResponse = 'writeHead' in destination
      if (isTheResponse) return
      this.#destinations.push(destination)
      if (isNodeStream(destination)) this.#followPipes(destination)
      if (this.#unheard !== undefined) this.#passErrorOn(this.#unheard.error)
    })
  }

  #onFailed (error: unknown): void {
    this.onError(error)
    const isHeard = this.#stream.listeners('error').some((listener) => !this.#earlierListeners.includes(listener))
    if (isHeard) return

    this.#unheard = { error }
    // Behind a slow hook, Fastify takes the stream only later, and then finds the error by itself.
    this.#stream.on('newListener', (event) => {
      if (event === 'error') this.#unheard = undefined
    })
    this.#passErrorOn(error)
    this.#onUnheardError()
  }

  /** Fastify then sees the stream that it was given fail, as it would have without the transform. */
  #passErrorOn (error: unknown): void {
    for (const destination of this.#destinations.splice(0)) {
      destination.on?.('error', noop)
      destination.destroy?.(error as Error)
    }
  }
}

/** The streams of one request. Once the request has ended, the errors that nobody else has heard are logged. */
export class SentStreams {
  readonly #source: ReportSource
  readonly #streams = new Map<Readable, SentStream>()
  #hasRequestEnded: boolean

  constructor (source: ReportSource, hasRequestEnded: boolean) {
    this.#source = source
    this.#hasRequestEnded = hasRequestEnded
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
      const unheard = sent.takeUnheard()
      if (unheard === undefined) continue
      const message = 'a stream that was sent failed behind a hook or a layer'
      logProblem(this.#source, 'error', { err: unheard.error }, message)
    }
  }
}
