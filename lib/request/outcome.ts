import { finished, type Readable } from 'node:stream'
import type { AnyReply, AnyRequest, RequestOutcome } from '../../types/core'
import { hasTakenSocket } from '../fastify/hijack'
import { writtenStatus } from '../fastify/node'
import { statusWasSet, watchStatus } from '../fastify/reply'
import { ResponseBroken } from '../support/errors'
import { observe } from '../support/observe'
import { isNodeStream, isResponse, webStreamOf } from '../support/payload'
import { breakOf } from './breaks'
import { wasCutShort } from './connection'
import type { OnSendDone } from './interceptor'
import type { SentStream } from './sent-streams'

export interface OutcomeListener {
  readonly request: AnyRequest
  /** Whether the reply has been hijacked or ended. */
  readonly isSent: boolean
  readonly reply: AnyReply | undefined
  /** Set once the client has left. It is told when Fastify takes up a stream. */
  readonly hangUp: { onStream (): void } | undefined
  watchStream (stream: Readable): SentStream
  onOutcome (outcome: RequestOutcome, isBroken: boolean): void
}

/**
 * Answers "has this request ended, and how?".
 *
 *     open -> sending (in Fastify's reply hooks) -> streaming -> ended
 *
 * An error handler takes it back to open. While the client is there, the end of the response is the answer. Once it
 * has gone, hang-up.ts finds the moment.
 */
export class OutcomeWatcher {
  private readonly listener: OutcomeListener
  /** Missing only while the hooks before ours run. */
  raw: AnyReply['raw'] | undefined = undefined
  phase: 'open' | 'sending' | 'streaming' | 'ended' = 'open'
  /** The error that the outcome shows. */
  error: unknown
  /** What an error handler was given last, even if that came too late to change the response. */
  lastError: unknown
  /** The status that the error handler found, for as long as nobody has set another. */
  private statusBeforeError: number | undefined

  constructor (listener: OutcomeListener) {
    this.listener = listener
  }

  /** From then on the status is settled, and the request ends when the response closes. */
  get hasBegunToWrite (): boolean {
    const { isSent, reply } = this.listener
    if (isSent && (reply!.raw.writableEnded || hasTakenSocket(reply!))) return true
    return this.raw?.headersSent === true || this.phase === 'streaming' || breakOf(this.raw) !== undefined
  }

  onResponseBegun (): void {
    if (this.phase !== 'ended') this.phase = 'sending'
  }

  /** An error handler is about to run. */
  onError (error: unknown, reply: AnyReply): void {
    this.lastError = error
    if (this.phase === 'ended' || reply.raw.headersSent) return
    this.phase = 'open'
    this.error = error
    this.statusBeforeError = reply.statusCode
    watchStatus(reply)
    observe(reply.raw, 'writeHead', () => this.noteStatus(reply))
  }

  /** Notes whether the response to an error has been given a status. */
  noteStatus (reply: AnyReply, payload?: unknown): void {
    if (this.statusBeforeError !== undefined && !reply.raw.headersSent && (statusWasSet(reply) || isResponse(payload))) this.statusBeforeError = undefined
  }

  /** The status rule. A status that cannot be read is no success, nor is an error that goes out as one only because nobody set a status. */
  judge (statusCode: number, aborted = this.listener.hangUp !== undefined): RequestOutcome {
    return { ok: statusCode >= 100 && statusCode < 400 && statusCode !== this.statusBeforeError, statusCode, aborted, error: this.error }
  }

  /** Lets the payload go on to the remaining `onSend` hooks and the socket. Returns whether that has ended the response. */
  write (raw: AnyReply['raw'], payload: unknown, done: OnSendDone): boolean {
    const webStream = typeof payload === 'object' ? this.watchStream(payload) : undefined
    done(null, payload)
    if (raw.writableEnded) return true
    this.followWrite(raw, webStream)
    return false
  }

  private followWrite (raw: AnyReply['raw'], webStream: ReadableStream | undefined): void {
    observe(raw, 'destroy', () => this.listener.hangUp?.onStream())
    // A later hook may have made a stream of any payload, and Fastify may be reading it already.
    if (raw.listenerCount('unpipe') > 0 || webStream?.locked === true) this.onStreaming()
    else raw.once('pipe', () => this.onStreaming())
  }

  /** Returns whether the response has really ended. */
  onResponse (): boolean {
    if (!this.raw!.writableEnded) return false
    this.end(this.listener.hangUp !== undefined || wasCutShort(this.listener.request))
    return true
  }

  /** Ends the request as its connection closes, if its status is settled. Returns whether it has ended. */
  endOnClose (): boolean {
    if (this.raw?.writableEnded) this.end(wasCutShort(this.listener.request))
    else if (this.hasBegunToWrite) this.end(true)
    return this.phase === 'ended'
  }

  /** Ends the request with the status that was written, or else the present one. */
  end (aborted: boolean, statusCode = writtenStatus(this.raw!) ?? this.raw!.statusCode): void {
    if (this.phase === 'ended') return
    this.phase = 'ended'
    const broken = breakOf(this.raw)
    if (broken === undefined) this.listener.onOutcome(this.judge(statusCode, aborted), false)
    else this.listener.onOutcome({ ok: false, statusCode, aborted: false, error: broken.error ?? this.error ?? new ResponseBroken() }, true)
  }

  /** Ends the request as failed, because its handler threw after a hijack, which Fastify only logs. */
  fail (error: unknown): void {
    this.phase = 'ended'
    this.listener.onOutcome({ ok: false, statusCode: 500, aborted: true, error }, true)
  }

  private watchStream (payload: unknown): ReadableStream | undefined {
    const webStream = webStreamOf(payload)
    if (isNodeStream(payload)) this.listener.watchStream(payload).onError = (error) => { this.error = error }
    if (webStream instanceof ReadableStream) {
      finished(webStream as never, (error) => {
        if (error) this.error = error
        else this.listener.hangUp?.onStream()
      })
    }
    return webStream
  }

  private onStreaming (): void {
    this.listener.hangUp?.onStream()
    if (this.phase !== 'ended') this.phase = 'streaming'
  }
}
