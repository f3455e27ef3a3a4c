import { finished, PassThrough, type Readable } from 'node:stream'
import { noop } from '../support/async'

/** A stream that buffers what `source` emits, after the chunks that it has emitted already. */
function bufferedCopy (source: Readable, earlierChunks: unknown[]): Readable {
  const copy = new PassThrough()
  copy.on('error', noop)
  copy.once('close', () => source.destroy?.())
  finished(source, { writable: false }, (error) => {
    if (error) copy.destroy(error)
  })

  for (const chunk of earlierChunks) copy.write(chunk)
  return source.pipe(copy)
}

/** Fastify pipes a stream at once. One that is held has to wait, and must lose neither its data nor its error. */
export class HeldStream {
  readonly original: Readable
  /** The stream or, if that emits whether or not it is piped, a copy that can wait. */
  readonly payload: Readable
  /** What has been read from the payload during the hold. Missing if nobody has read it. */
  #chunksRead: unknown[] | undefined

  constructor (stream: Readable) {
    const isOldStyle = typeof stream.read !== 'function'
    const isFlowing = stream.listenerCount('data') > 0
    this.original = stream
    this.payload = isOldStyle || isFlowing ? bufferedCopy(stream, []) : stream
    this.payload.on('newListener', this.#onNewListener)
  }

  /** Another payload has taken its place. */
  stop (): void {
    this.payload.off('newListener', this.#onNewListener)
    this.payload.off('data', this.#keepChunk)
  }

  /** Returns the stream to send. */
  release (): Readable {
    const { payload } = this
    this.stop()

    // Fastify's HEAD routes only listen for an error, and would miss one that has been emitted already.
    if (payload.closed && payload.errored) {
      payload.on('newListener', (event, listener) => {
        if (event === 'error') process.nextTick(listener, payload.errored)
      })
    }
    return this.#chunksRead === undefined ? payload : bufferedCopy(payload, this.#chunksRead)
  }

  /** Somebody begins to read it. If that is the app, which taps what it has sent, the client must get the data too. */
  readonly #onNewListener = (event: string): void => {
    if (event !== 'data') return
    this.#chunksRead = []
    this.payload.off('newListener', this.#onNewListener)
    this.payload.on('data', this.#keepChunk)
  }

  readonly #keepChunk = (chunk: unknown): void => {
    this.#chunksRead!.push(chunk)
  }
}
