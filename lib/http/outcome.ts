import type { AnyReply, AnyRequest, RequestOutcome } from '../../types/core'
import { NoOutcome, ResponseBroken } from '../errors'
import { isDisconnected, wasCutShort } from './connection'
import { after, intercept } from './intercept'
import { isNodeStream, webStreamOf } from './payload'

export interface OutcomeListener {
  readonly request: AnyRequest
  /** Missing only while the hooks before ours run. */
  readonly reply: AnyReply | undefined
  readonly handlerStarted: boolean
  /** The client has gone and the outcome is still open. Returns how many ms to wait for it; 0 is no limit. */
  onOrphaned (): number
  /** The wait was in vain. The true outcome may still follow. */
  onNoOutcome (outcome: RequestOutcome): void
  onOutcome (outcome: RequestOutcome): void
}

/**
 * Answers "has this request ended, and how?".
 *
 *     open -> sending (in the onSend hooks) -> streaming -> ended
 *
 * An error takes it back to open. While the client is there, the end of the
 * response is the answer. Once it has gone, no event tells when Fastify commits
 * to a status, so the watcher observes the calls that would have written it.
 */
export class OutcomeWatcher {
  readonly #listener: OutcomeListener
  #phase: 'open' | 'sending' | 'streaming' | 'ended' = 'open'
  #orphaned = false
  #timer: NodeJS.Timeout | undefined
  #statusCode: number | undefined
  error: unknown

  constructor (listener: OutcomeListener) {
    this.#listener = listener
  }

  get isOrphaned (): boolean {
    return this.#orphaned
  }

  /** Whether nothing has been sent, or is on its way, for a client that has gone. */
  get awaitsSend (): boolean {
    return this.#orphaned && this.#phase === 'open'
  }

  onError (error: unknown): void {
    if (this.#phase === 'ended') return
    this.#phase = 'open'
    this.error = error
  }

  onSend (): void {
    if (this.#phase !== 'ended') this.#phase = 'sending'
  }

  /** The payload goes on to the remaining `onSend` hooks and the socket. */
  beforeWrite (payload: unknown): void {
    if (typeof payload !== 'object') return
    const onStreamError = (error: unknown): void => { this.error = error }
    const webStream = webStreamOf(payload)
    if (webStream !== undefined) {
      after(webStream, 'getReader', (reader: ReadableStreamDefaultReader) => {
        reader.closed.catch(onStreamError)
        this.#onStreaming()
      })
    } else if (isNodeStream(payload)) {
      payload.on('error', onStreamError)
    }
  }

  afterWrite ({ raw, request }: AnyReply): void {
    if (raw.writableEnded) {
      // A handler that throws after it has replied changes `statusCode`, though not what was sent.
      this.#statusCode ??= raw.statusCode
      return
    }
    // Fastify destroys the response when its stream fails. From the outside, that looks just like a hang-up.
    intercept(raw, 'destroy', (destroy, [error]) => {
      if (this.#orphaned) this.end(true)
      else if (!raw.writableEnded && !isDisconnected(request)) this.end(false, error ?? this.error ?? new ResponseBroken())
      return destroy(error)
    })
    // A later hook may have made a stream of any payload, and Fastify may be piping it already.
    if (raw.listenerCount('unpipe') > 0) this.#onStreaming()
    else raw.once('pipe', () => this.#onStreaming())
  }

  /** HTTP/2 also fires `onResponse` for a reset stream, with status 200, while the handler is still at work. */
  onResponse ({ raw, request }: AnyReply): void {
    if (raw.writableEnded) this.end(this.#orphaned || wasCutShort(request))
  }

  onClose (): void {
    if (this.#phase === 'ended' || this.#orphaned) return
    const { request, reply } = this.#listener
    if (reply?.raw.writableEnded) return this.end(wasCutShort(request))
    if (reply?.sent || reply?.raw.headersSent || this.#phase === 'streaming') return this.end(true)

    this.#orphaned = true
    const timeout = this.#listener.onOrphaned()
    if (timeout > 0) this.#timer = setTimeout(() => this.#giveUp(), timeout).unref()
    if (reply !== undefined) this.observeOrphan(reply)
  }

  observeOrphan (reply: AnyReply): void {
    const { raw, request } = reply
    // A closed HTTP/2 response ignores `writeHead`, status and all.
    after(raw, 'writeHead', (_, statusCode: number) => {
      this.#statusCode ??= statusCode
      this.end(true)
    })
    after(raw, 'end', () => this.end(true))
    after(reply, 'hijack', () => setImmediate(() => this.end(true)))

    // A body parser that starts on a destroyed request waits for ever, and the handler never runs.
    request.raw.on('newListener', (event: string) => {
      if (event === 'data' && request.raw.destroyed && !this.#listener.handlerStarted) this.#giveUp()
    })
  }

  /** Judge now: Fastify is about to destroy a stream that has no client, and may render that as a 500. */
  #onStreaming (): void {
    if (this.#orphaned) this.end(true)
    else if (this.#phase !== 'ended') this.#phase = 'streaming'
  }

  /** Ends the request with its present status. */
  end (aborted: boolean, breakage?: unknown): void {
    if (this.#phase === 'ended') return
    this.#phase = 'ended'
    if (this.#timer !== undefined) clearTimeout(this.#timer)
    const statusCode = this.#statusCode ?? this.#listener.reply!.statusCode
    this.#listener.onOutcome({ ok: statusCode < 400 && breakage === undefined, statusCode, aborted, error: breakage ?? this.error })
  }

  #giveUp (): void {
    if (this.#phase === 'ended') return
    clearTimeout(this.#timer)
    const statusCode = this.#listener.reply?.statusCode ?? 200
    this.#listener.onNoOutcome({ ok: false, statusCode, aborted: true, error: new NoOutcome() })
  }
}
