import { AsyncResource } from 'node:async_hooks'
import type { AnyReply } from '../../types/core'
import type { OnSendDone } from '../fastify/hooks'
import type { RawResponse } from '../fastify/observe'
import { OpenRaw } from '../fastify/open-raw'
import { resetErrorHandlers, sendError } from '../fastify/reply'
import {
  allowSend, headersOnly, isHijacked, seal, showEndedRaw, showOpenRaw, unseal, type ResponseMembers
} from '../fastify/seal'
import type { RequestState } from '../request/state'
import { NoReplacement } from '../support/errors'
import { discard, isNodeStream, isResponse, isStream } from '../support/payload'
import { allKinds, dropHeaders } from './headers'
import { HeldStream } from './held-stream'
import { ReplacementView, ReplyView } from './view'

/** Something that has its say between the handler's response and the socket. */
export interface Step {
  /** Has to call `response.proceed()`, or replace the response. It is called again for each replacement. */
  onHeld (response: HeldResponse): void
  /** The request and its handler have ended, perhaps without a response to hold. */
  onEnded? (error: unknown): void
}

export type HoldPurpose = 'layers' | 'jobs and inline work'

interface HoldOptions {
  readonly purpose: HoldPurpose
  readonly steps: readonly Step[]
  /** Sends the response on, once all the steps have let it go. */
  write (payload: unknown, done: OnSendDone): void
  /** A step has begun to replace the response, and none has come within `timeout`. */
  onNeverReplaced (error: Error): void
}

/**
 * - `empty`: the reply is sealed, and no response has come yet.
 * - `with a step`: one of the steps has the response.
 * - `replacing`: another response is on its way through Fastify, and will come back to our hook.
 * - `released`: the hold is over.
 */
type HoldPhase = 'empty' | 'with a step' | 'replacing' | 'released'

/**
 * A response that waits in an `onSend` hook while its steps run. The reply is sealed meanwhile: to the handler, the
 * hooks and Fastify it looks sent, so the first response wins. A step reaches the response through a view of the reply.
 */
export class HeldResponse {
  /** The response itself, which has been taken out of the reply. */
  readonly members: ResponseMembers

  readonly #state: RequestState
  readonly #reply: AnyReply
  readonly #raw: RawResponse
  readonly #options: HoldOptions

  #phase: HoldPhase = 'empty'
  #payload: unknown
  #error: unknown
  #asyncContext!: AsyncResource
  #done!: OnSendDone
  #nextStep = 0

  #stream: HeldStream | undefined
  #openRaw: OpenRaw | undefined
  #replacement: { view: ReplacementView, reply: AnyReply, timer: NodeJS.Timeout | undefined } | undefined

  constructor (state: RequestState, options: HoldOptions) {
    this.#state = state
    this.#reply = state.reply!
    this.#raw = this.#reply.raw
    this.#options = options
    this.members = seal(this.#reply)
  }

  get purpose (): HoldPurpose {
    return this.#options.purpose
  }

  get phase (): HoldPhase {
    return this.#phase
  }

  get payload (): unknown {
    return this.#payload
  }

  /** What the error handler was given, if it has made this response or an earlier one. */
  get error (): unknown {
    return this.#error
  }

  /** The async context in which the response came here. */
  get asyncContext (): AsyncResource {
    return this.#asyncContext
  }

  /** Fastify takes the status from a web `Response` only after the `onSend` hooks. */
  get statusCode (): number {
    return isResponse(this.#payload) ? this.#payload.status : this.#raw.statusCode
  }

  /** The hold is over, or a step has answered on the raw response. */
  get isTooLateToChange (): boolean {
    return this.#phase === 'released' || isHijacked(this.members) || this.#raw.writableEnded
  }

  /** The reply on which a replacement is making its way through Fastify. */
  get replacement (): AnyReply | undefined {
    return this.#replacement?.reply
  }

  hasPayload (payload: unknown): boolean {
    return payload === this.#payload || payload === this.#stream?.original
  }

  /** The reply as it would be if it were not sealed. */
  view (): AnyReply {
    return new Proxy(this.#reply, new ReplyView(this.members))
  }

  /** The sealed reply, but with headers that can still be set. */
  headersView (): AnyReply {
    return new Proxy(this.#reply, new ReplyView(headersOnly(this.members)))
  }

  /** Takes the first response, or a replacement, through the steps and then on to `done`. */
  begin (payload: unknown, error: unknown, done: OnSendDone): void {
    const isFirst = this.#phase === 'empty'
    this.#endReplacement()
    this.#phase = 'with a step'
    this.#error = error
    this.#done = done
    this.#asyncContext = new AsyncResource('fastify-defer')
    this.#nextStep = 0

    this.setPayload(payload)
    if (isFirst && isStream(payload)) this.#openRawForApp()
    this.proceed()
  }

  setPayload (payload: unknown): void {
    if (payload === this.#payload) return
    this.#stream?.stop()
    // A new stream may be reading from the one that it replaces, so only other payloads close the old one.
    if (this.#payload !== undefined && !isStream(payload)) this.#discardPayload()

    this.#stream = isNodeStream(payload) ? new HeldStream(payload) : undefined
    this.#payload = this.#stream?.payload ?? payload
    if (this.#stream !== undefined) this.#state.streams.watch(this.#stream.payload)
  }

  /** Gives the response to the next step or, after the last, back to Fastify. */
  proceed (): void {
    const step = this.#options.steps[this.#nextStep]
    if (step !== undefined) {
      this.#nextStep++
      step.onHeld(this)
    } else if (this.isTooLateToChange) {
      this.drop()
    } else {
      this.#release()
      this.#asyncContext.runInAsyncScope(this.#write, this)
    }
  }

  /** Returns the reply on which to send another response. Pass that response's payload, which may be the same. */
  replace (payload?: unknown): AnyReply {
    this.#endReplacement()
    if (payload !== this.#payload) this.#closeRawForApp()
    this.#phase = 'replacing'
    allowSend(this.members)

    const { timeout } = this.#state.route.settings
    const giveUp = (): void => this.#options.onNeverReplaced(new NoReplacement(timeout))
    const timer = timeout > 0 ? setTimeout(giveUp, timeout) : undefined
    const view = new ReplacementView(this.members)
    const reply = new Proxy(this.#reply, view)
    this.#replacement = { view, reply, timer }
    return reply
  }

  /** Has the error handler make another response. It loses the headers about the old body, unless they are kept. */
  replaceWithError (error: unknown, statusCode: number, keepsHeader?: (name: string) => boolean): void {
    const reply = this.replace()
    dropHeaders(reply, allKinds, keepsHeader)
    this.#raw.statusCode = statusCode
    // A layer's error gets the whole chain of error handlers, even if those have made the response that it replaces.
    if (this.purpose === 'layers') resetErrorHandlers(reply)
    sendError(reply, error)
  }

  /** If the `send` that is being called now is the replacement's, this returns the reply that it is meant for. */
  claimSend (): AnyReply | undefined {
    const replacement = this.#replacement
    if (replacement?.view.takeAnnouncedSend() === true) return replacement.reply
  }

  /** The request has been answered in another way, so this response is not sent. */
  drop (): void {
    this.#discardPayload()
    this.#release()
  }

  #write (): void {
    this.#openRaw?.stopBuffering()
    this.#options.write(this.#stream?.release() ?? this.#payload, this.#done)
    this.#openRaw?.replay(this.#reply.raw)
  }

  /** After `reply.send(stream)` on bare Fastify, the app can still use the raw response. */
  #openRawForApp (): void {
    this.#openRaw = new OpenRaw(this.#raw, {
      stream: this.#stream?.payload,
      onHeader: (name, value) => {
        const differs = value !== this.#reply.getHeader(name)
        if (differs) this.view().removeHeader(name)
      },
      onWriteByStep: () => this.#closeRawForApp()
    })
    showOpenRaw(this.#reply, this.members, this.#openRaw)
  }

  #closeRawForApp (): void {
    if (this.#openRaw === undefined) return
    this.#openRaw.drop()
    this.#openRaw = undefined
    showEndedRaw(this.#reply, this.members, this.#raw)
  }

  #discardPayload (): void {
    this.#closeRawForApp()
    discard(this.#payload)
  }

  #release (): void {
    this.#endReplacement()
    this.#phase = 'released'
    unseal(this.#reply, this.members, this.#raw)
  }

  #endReplacement (): void {
    if (this.#replacement === undefined) return
    clearTimeout(this.#replacement.timer)
    this.#replacement.view.show(undefined)
    this.#replacement = undefined
  }
}
