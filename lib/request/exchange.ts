import type { Readable } from 'node:stream'
import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest, DeferContext, RequestOutcome, TerminateHook } from '../../types/core'
import type { Owner } from '../deferred/owner'
import { stopElapsedTime } from '../fastify/reply'
import { labelOf } from '../run/call'
import { functionName, logProblem, report } from '../run/report'
import { Run, type RunSource } from '../run/run'
import { isThenable, noop } from '../support/async'
import { InvalidOption } from '../support/errors'
import { breakOf } from './breaks'
import { pollHttp2Close } from './connection'
import type { Gate, OnSendDone } from './interceptor'
import { Handlers } from './handler-progress'
import { HangUp, type HangUpOwner } from './hang-up'
import { OutcomeWatcher, type OutcomeListener } from './outcome'
import type { Route } from '../scope/route'
import { SentStreams, type SentStream } from './sent-streams'
import type { kSlots, Slots } from './slots'

export type Request = AnyRequest & { [kSlots]?: Slots & { exchange: Exchange | undefined } }

/** One request and its response: it joins the outcome to the work. Made by the first `defer`, or by anything out of the ordinary. */
export class Exchange implements RunSource, OutcomeListener, HangUpOwner {
  readonly request: AnyRequest
  readonly slots: Slots
  readonly route: Route
  readonly watcher: OutcomeWatcher = new OutcomeWatcher(this)
  existingRun: Run | undefined = undefined
  gate: Gate | undefined = undefined
  /** Set if the client left before the outcome was known. */
  hangUp: HangUp | undefined = undefined

  private outcome: RequestOutcome | undefined = undefined
  private existingHandlers: Handlers | undefined = undefined
  private streams: SentStreams | undefined = undefined
  private succeededFailed = false

  constructor (request: AnyRequest, slots: Slots) {
    this.request = request
    this.slots = slots
    this.route = slots.route
    slots.exchange = this

    if (request.raw.stream !== undefined) pollHttp2Close(request.raw.stream, this)
    if (slots.reply !== undefined) this.attach(slots.reply.raw)
    if (slots.sends > 0) this.watcher.onResponseBegun()
    if (slots.connection === null) this.watcher.end(false)
  }

  get log (): FastifyBaseLogger { return this.request.log }
  get scope (): FastifyInstance { return this.route.scope }
  get routeName (): string { return this.route.name }
  get owner (): Owner { return this.slots.owner }
  get statusCode (): number | undefined { return this.slots.reply?.statusCode }
  get handlers (): Handlers { return (this.existingHandlers ??= new Handlers(this.slots)) }
  get isSent (): boolean { return this.gate?.isHolding !== true && this.reply?.sent === true }
  get reply (): AnyReply | undefined { return this.slots.reply }

  // The work

  get run (): Run {
    if (this.existingRun === undefined) {
      this.existingRun = new Run(this.route.scheduler, this.route.settings, this)
      if (this.outcome !== undefined) this.existingRun.conclude(this.outcome)
    }
    return this.existingRun
  }

  onDefer (): void {
    this.route.hasDeferred = this.route.bringsWork = true
  }

  callHook (hook: TerminateHook, context: DeferContext): unknown {
    return hook.call(this.request.server, this.request, this.replyForApp(), context as DeferContext<RequestOutcome>)
  }

  // The request's way through Fastify

  attach (raw: AnyReply['raw']): void {
    this.watcher.raw = raw
    this.hangUp?.observeWrites(raw)
  }

  onHandlerStart (): void {
    this.existingRun?.captureHookContext()
  }

  onHandlerReturned (result: unknown): void {
    if (result instanceof Promise) this.hangUp?.follow({ result, errorBefore: this.watcher.error })
    else this.stopExpectingIfIdle()
  }

  /** A synchronous handler has thrown, and no error handler will hear of it. */
  onThrownAfterSent (error: unknown): void {
    const result = Promise.reject(error)
    result.catch(noop)
    this.onOtherHandlerReturned(result)
  }

  /** An error handler is about to run. */
  onError (error: unknown, reply: AnyReply): void {
    this.slots.sends++
    this.watcher.onError(error, reply)
  }

  /** An error handler or a not-found handler has returned. */
  onOtherHandlerReturned (result: unknown): void {
    this.handlers.add(result, this.watcher.error)
    this.onHandlerReturned(result)
  }

  onReplyAwaited (awaited: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
    const reply = this.gate?.replyToAwait() ?? awaited
    if (reply.sent) return fulfilled()
    this.handlers.awaitReply(reply, fulfilled, rejected)
    this.stopExpectingIfIdle()
  }

  watchStream (stream: Readable): SentStream {
    this.streams ??= new SentStreams(this)
    if (this.outcome !== undefined) this.streams.onRequestEnded()
    return this.streams.watch(stream)
  }

  /** A response has reached our `onSend` hook. */
  passResponse (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    this.onResponseBegun(reply, payload)
    if (this.gate === undefined) {
      if (!this.watcher.write(reply.raw, payload, done)) this.slots.sends++
    } else {
      this.slots.sends++
      this.gate.pass(reply, payload, done)
    }
  }

  passUnsent (done: () => void): void {
    this.onResponseBegun(this.reply!, undefined)
    this.slots.sends++
    if (this.gate === undefined) done()
    else this.gate.passUnsent(done)
  }

  private onResponseBegun (reply: AnyReply, payload: unknown): void {
    const { watcher } = this
    watcher.onResponseBegun()
    if (watcher.error !== undefined) watcher.noteStatus(reply, payload)
    if (this.slots.result === undefined) this.existingRun?.captureHookContext()
  }

  // Its end

  /** Its connection has closed. */
  onClose (): void {
    if (this.hangUp !== undefined || this.watcher.endOnClose()) return
    this.hangUp = new HangUp(this, this.route.settings.timeout)
    this.expect(true)
    this.stopExpectingIfIdle()
  }

  onNoOutcome (error: Error): void {
    // Inline work has its outcome already.
    if (this.existingRun?.hasOutcome === true) return this.expect(false)
    if (this.existingRun?.isUnfinished === true) {
      const skipped = [...this.existingRun.callbacks].filter((callback) => !callback.counts(false)).map(labelOf)
      logProblem(this, 'warn', { err: error, skipped }, 'the client left and the request has no outcome')
    }
    this.conclude({ ok: false, statusCode: this.statusCode ?? 200, aborted: true, error })
  }

  onOutcome (outcome: RequestOutcome, isBroken: boolean): void {
    this.hangUp?.stop()
    if (this.gate === undefined && this.slots.result !== undefined) this.slots.result = true // lets go of the payload
    this.conclude(isBroken || this.route.settings.succeeded === undefined ? outcome : this.askApp(outcome))
  }

  /** The option `succeeded` has the last word. */
  askApp (outcome: RequestOutcome): RequestOutcome {
    const { succeeded, onError } = this.route.settings
    if (succeeded === undefined) return outcome
    try {
      const answer: unknown = succeeded(this.request, this.replyForApp(), outcome)
      if (!isThenable(answer)) return { ...outcome, ok: Boolean(answer) }
      answer.then(noop, noop)
      throw new InvalidOption(`Option 'succeeded' of ${this.routeName} returned a promise. It has to decide at once, so do not make it async.`)
    } catch (error) {
      if (!this.succeededFailed) report(this, onError, error, { callback: 'succeeded', function: functionName(succeeded) }, "option 'succeeded' failed, so the request counts as failed")
      this.succeededFailed = true
      return { ...outcome, ok: false }
    }
  }

  /** Has a shutdown wait for this request, although no connection makes it. */
  expect (isExpected: boolean): void {
    this.route.scheduler.expect(this, isExpected)
  }

  private replyForApp (): AnyReply {
    return this.gate?.replyForApp() ?? this.slots.reply!
  }

  private conclude (outcome: RequestOutcome): void {
    const { reply } = this
    const hasFinished = !outcome.aborted && breakOf(reply?.raw) === undefined
    if (reply !== undefined && !hasFinished) stopElapsedTime(reply, this.hangUp?.elapsedTime ?? reply.elapsedTime)
    this.outcome = outcome
    this.owner.hasEnded = true
    this.streams?.onRequestEnded()
    this.existingRun?.conclude(outcome)
    this.gate?.onEnded(outcome)
    this.expect(false)
  }

  /** Once its handlers have returned, a shutdown has no reason to wait for a request without work whose route has never deferred. */
  private stopExpectingIfIdle (): void {
    if (this.existingRun === undefined && !this.route.hasDeferred && this.watcher.phase === 'open' && this.handlers.hasReturned) this.expect(false)
  }
}
