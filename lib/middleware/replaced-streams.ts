import { noop } from '../support/async'
import { discard, isNodeStream } from '../support/payload'
import { isBeingRead } from './body'

/** The streams that layers have replaced. They stay open until the response ends, as its body may be read from them. */
export class ReplacedStreams {
  readonly #toClose: unknown[] = []
  readonly #leftToLayer: unknown[] = []

  /** For the stream of a response that was replaced as a whole. */
  closeLater (stream: unknown): void {
    // A stream that fails while nobody listens ends the process.
    if (isNodeStream(stream)) stream.on('error', noop)
    this.#toClose.push(stream)
  }

  /** For a stream over which a layer has assigned another. The layer may go on reading it, say into a cache. */
  leaveToLayer (stream: unknown): void {
    this.#leftToLayer.push(stream)
  }

  /** Call it when the response has ended. `lastBody` is the body that the layers left. */
  close (lastBody: unknown, isComplete: boolean): void {
    // After HEAD, Fastify is still draining that body, and would log an error if only its source were closed.
    if (this.#toClose.length > 0) discard(lastBody)
    for (const stream of this.#toClose.splice(0)) discard(stream)

    for (const stream of this.#leftToLayer.splice(0)) {
      const isInUse = isComplete && isBeingRead(stream)
      if (!isInUse) discard(stream)
    }
  }
}
