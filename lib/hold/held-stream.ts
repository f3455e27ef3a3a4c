import { finished, PassThrough, type Readable } from 'node:stream'
import { noop } from '../support/async'

// Fastify pipes a stream at once. One that is held waits, and must lose neither its data nor its error meanwhile.

function relay (source: Readable, missed: unknown[]): Readable {
  const copy = new PassThrough().on('error', noop).once('close', () => source.destroy?.())
  for (const chunk of missed) copy.write(chunk)
  finished(source, { writable: false }, (error) => error && copy.destroy(error))
  return source.pipe(copy)
}

export class HeldStream {
  /** The stream or, if that emits whether or not it is piped, a copy that can wait. */
  readonly payload: Readable
  readonly original: Readable
  #missed: unknown[] | undefined
  readonly #keep = (chunk: unknown): void => { this.#missed!.push(chunk) }

  /** Someone begins to read it: a step that will put something else in its place, or the app, beside the client. */
  readonly #onListener = (event: string): void => {
    if (event !== 'data') return
    this.#missed = []
    this.payload.off('newListener', this.#onListener).on('data', this.#keep)
  }

  constructor (stream: Readable) {
    this.original = stream
    this.payload = typeof stream.read !== 'function' || stream.listenerCount('data') > 0 ? relay(stream, []) : stream
    this.payload.on('newListener', this.#onListener)
  }

  stop (): void {
    this.payload.off('newListener', this.#onListener).off('data', this.#keep)
  }

  /** Returns the stream to send. */
  release (): Readable {
    const { payload } = this
    this.stop()
    // Fastify's HEAD routes only listen for an error, and would miss one that is past.
    if (payload.closed && payload.errored) payload.on('newListener', (event, listener) => event === 'error' && process.nextTick(listener, payload.errored))
    return this.#missed === undefined ? payload : relay(payload, this.#missed)
  }
}
