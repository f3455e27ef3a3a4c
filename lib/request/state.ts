import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest, DeferContext, RequestOutcome, TerminateHook } from '../../types/core'
import { UnitOfWork } from '../deferred/unit-of-work'
import { destructionOf } from '../fastify/destroyed'
import { beforeWriteHead, type RawResponse } from '../fastify/observe'
import { statusWasSet, stopElapsedTime, watchForStatus } from '../fastify/reply'
import { DeferredCallbackCollection } from '../run/collection'
import { functionName, logProblem, report } from '../run/report'
import { Runner, type WorkSource } from '../run/runner'
import type { Route } from '../scope/route'
import { isThenable, noop } from '../support/async'
import { InvalidOption } from '../support/errors'
import { isResponse } from '../support/payload'
import type { Connection } from './connection'
import { HandlerProgress } from './handler-progress'
import type { ResponseInterceptor } from './interceptor'
import { SentStreams } from './sent-streams'

/**
 * How far the response is.
 *
 * - `open`: nothing has been sent. An error handler takes it back here.
 * - `sending`: a response is in Fastify's `preSerialization`, `onError` or `onSend` hooks.
 * - `streaming`: Fastify is reading a stream.
 * - `ended`: the request has its final outcome.
 */
export type ResponsePhase = 'open' | 'sending' | 'streaming' | 'ended'

/** The wait for an outcome after the client has left. hang-up.ts does the waiting. */
export interface HangUp {
  readonly timer: NodeJS.Timeout | undefined
  /** On the clock of `performance.now()`. It is known once we have the reply. */
  requestBeganAt: number
}

/** All that we know of one request. */
export class RequestState implements WorkSource {
  readonly request: AnyRequest
  readonly route: Route
  readonly handlers = new HandlerProgress()
  /** What ties a transaction to this request. */
  readonly unitOfWork = new UnitOfWork()

  /** Missing until one of our hooks has seen the request. A hook before ours can defer earlier than that. */
  reply: AnyReply | undefined
  /** Node's own response. While a response is held, `reply.raw` is only a stand-in for it. */
  raw: RawResponse | undefined
  /** Missing once the response has finished or the connection has closed. */
  connection: Connection | undefined
  /** Only if the client has left before the outcome was known. */
  hangUp: HangUp | undefined
  /** Only if the response may have to be held: for layers, durable jobs or inline work. */
  interceptor: ResponseInterceptor | undefined

  #collection: DeferredCallbackCollection | undefined
  #runner: Runner | undefined
  /** The runner gets a copy, on which `succeeded` has had its say. Inline work gives the runner one earlier. */
  #outcome: RequestOutcome | undefined
  /** The option `succeeded` can overrule a status, but not a response that broke or never came. */
  #isJudgedByStatus = false
  #hasReportedOptionError = false

  #phase: ResponsePhase = 'open'
  #responsesBegun = 0
  #error: unknown
  #lastError: unknown
  #statusBeforeError: number | undefined
  #streams: SentStreams | undefined

  constructor (request: AnyRequest, route: Route) {
    this.request = request
    this.route = route
  }

  /** Whether one of our hooks has seen the request, and so has given us its reply. */
  get isAttached (): boolean {
    return this.reply !== undefined
  }

  // The request's work

  /** The runner is made on first use, so that a request without work pays for none. A late one gets the outcome. */
  ensureRunner (): Runner {
    if (this.#runner !== undefined) return this.#runner
    const runner = new Runner(this.route.scheduler, this.route.settings, this)
    this.#runner = runner
    this.connection?.pollForClose()

    const hasFailedProvisionally = this.#outcome !== undefined && this.#phase !== 'ended'
    // Nothing was logged at that time, because there was no work to skip.
    if (hasFailedProvisionally) logNoOutcome(this, { err: this.#outcome!.error })
    this.#giveOutcomeToRunner()
    return runner
  }

  get collection (): DeferredCallbackCollection {
    this.#collection ??= new DeferredCallbackCollection(this.ensureRunner())
    return this.#collection
  }

  get existingRunner (): Runner | undefined {
    return this.#runner
  }

  /** The request has ended. Its callbacks are invoked if this outcome allows it, and then its terminate hooks. */
  invokeCallbacks (outcome: RequestOutcome): void {
    this.#end()
    this.#setOutcome(outcome, destructionOf(this.raw) === undefined)
  }

  /** Like `invokeCallbacks`, for a failure that no status shows. */
  endAsFailed (outcome: RequestOutcome): void {
    this.#end()
    this.#setOutcome(outcome, false)
  }

  /** Counts the request as failed for now. If a response comes after all, it decides for the work from then on. */
  failProvisionally (outcome: RequestOutcome): void {
    this.#setOutcome(outcome, false)
  }

  /** Gives the option `succeeded` the last word on an outcome. */
  askSucceededOption (outcome: RequestOutcome): RequestOutcome {
    const { succeeded, onError } = this.route.settings
    if (succeeded === undefined) return outcome

    try {
      const answer: unknown = succeeded(this.request, this.#replyForApp(), outcome)
      if (!isThenable(answer)) return { ...outcome, ok: Boolean(answer) }
      answer.then(noop, noop)
      throw new InvalidOption(
        `Option 'succeeded' of ${this.routeName} returned a promise. It has to decide at once, so do not make it async.`
      )
    } catch (error) {
      // It can be asked more than once, and one report is enough.
      if (!this.#hasReportedOptionError) {
        const description = { callback: 'succeeded', function: functionName(succeeded) }
        report(this, onError, error, description, "option 'succeeded' failed, so the request counts as failed")
      }
      this.#hasReportedOptionError = true
      return { ...outcome, ok: false }
    }
  }

  #end (): void {
    this.#phase = 'ended'
    if (this.hangUp !== undefined) clearTimeout(this.hangUp.timer)
    // The handler's promise would keep its payload in memory for as long as the work takes.
    if (this.interceptor === undefined) this.handlers.forgetResult()
  }

  #setOutcome (outcome: RequestOutcome, isJudgedByStatus: boolean): void {
    this.#outcome = outcome
    this.#isJudgedByStatus = isJudgedByStatus
    this.unitOfWork.end()
    if (outcome.aborted || !isJudgedByStatus) this.#stopClock()

    this.#streams?.onRequestEnded()
    this.#giveOutcomeToRunner()
    this.interceptor?.onOutcome(outcome)
    this.route.scheduler.stopAwaitingOnClose(this)
  }

  #giveOutcomeToRunner (): void {
    const outcome = this.#outcome
    if (outcome === undefined || this.#runner === undefined) return
    this.#runner.setOutcome(this.#isJudgedByStatus ? this.askSucceededOption(outcome) : outcome)
  }

  #stopClock (): void {
    const { reply, hangUp } = this
    if (reply === undefined) return
    // Over HTTP/2, Fastify has stopped the clock too early, at the hang-up.
    stopElapsedTime(reply, hangUp === undefined ? reply.elapsedTime : performance.now() - hangUp.requestBeganAt)
  }

  // What the runner asks of the request

  get log (): FastifyBaseLogger {
    return this.request.log
  }

  get scope (): FastifyInstance {
    return this.route.scope
  }

  get routeName (): string {
    return this.route.name
  }

  get statusCode (): number | undefined {
    return this.reply?.statusCode
  }

  onDefer (): void {
    this.route.noteLocalWork()
  }

  callTerminateHook (hook: TerminateHook, context: DeferContext): unknown {
    const { request } = this
    return hook.call(request.server, request, this.#replyForApp(), context as DeferContext<RequestOutcome>)
  }

  #replyForApp (): AnyReply {
    return this.interceptor?.replyForApp() ?? this.reply!
  }

  // How far the response is

  get phase (): ResponsePhase {
    return this.#phase
  }

  /** Whether the reply has been hijacked or has ended. While a response is held, `reply.sent` only pretends that. */
  get isSent (): boolean {
    return this.interceptor?.isHolding !== true && this.reply?.sent === true
  }

  /** The error that the outcome will show. */
  get error (): unknown {
    return this.#error
  }

  /** What an error handler was given last, even if that came too late to change the response. */
  get lastError (): unknown {
    return this.#lastError
  }

  /** The status that the error handler found, for as long as nobody has set another. */
  get statusBeforeError (): number | undefined {
    return this.#statusBeforeError
  }

  get streams (): SentStreams {
    this.#streams ??= new SentStreams(this, this.#outcome !== undefined)
    return this.#streams
  }

  /** Returns a function that tells whether a response, or the handling of an error, has begun since this call. */
  watchForResponse (): () => boolean {
    const before = this.#responsesBegun
    return () => this.#responsesBegun !== before
  }

  onResponseBegun (): void {
    this.#responsesBegun++
    if (this.#phase !== 'ended') this.#phase = 'sending'
  }

  onStreamTaken (): void {
    if (this.#phase !== 'ended') this.#phase = 'streaming'
  }

  onStreamFailed (error: unknown): void {
    this.#error = error
  }

  /** An error handler is about to run. */
  onError (error: unknown, reply: AnyReply): void {
    this.#responsesBegun++
    this.#lastError = error
    const isTooLate = this.#phase === 'ended' || reply.raw.headersSent
    if (isTooLate) return

    this.#phase = 'open'
    this.#error = error
    this.#statusBeforeError = reply.statusCode
    watchForStatus(reply)
    beforeWriteHead(reply.raw, () => this.noteStatusAfterError(reply))
  }

  /** Notes whether the response to an error has been given a status of its own. */
  noteStatusAfterError (reply: AnyReply, payload?: unknown): void {
    if (this.#statusBeforeError === undefined || reply.raw.headersSent) return
    if (statusWasSet(reply) || isResponse(payload)) this.#statusBeforeError = undefined
  }
}

export function logNoOutcome (state: RequestState, fields: object): void {
  logProblem(state, 'warn', fields, 'the client left and the request has no outcome')
}

const kState = Symbol('fastify-defer.state')

type RequestWithState = AnyRequest & { [kState]?: RequestState }

export function createState (request: RequestWithState, route: Route): RequestState {
  request[kState] = new RequestState(request, route)
  return request[kState]
}

export function existingStateOf (request: RequestWithState): RequestState | undefined {
  return request[kState]
}
