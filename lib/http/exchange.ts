import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { AnyReply, DeferContext, RequestOutcome, TerminateHook } from '../../types/core'
import type { DeferredCallback } from '../deferred/callback'
import { awaitReply } from '../fastify/reply'
import { labelOf } from '../run/call'
import { functionName, logProblem, report } from '../run/report'
import { Run, type RunSource } from '../run/run'
import { isThenable, nextMicrotask, nextTurn, noop } from '../support/async'
import { InvalidOption } from '../support/errors'
import { pollHttp2Close } from './connection'
import type { Gate, OnSendDone } from './gate'
import { OutcomeWatcher, type OutcomeListener } from './outcome'
import type { Route } from './route'
import { kConnection, kReply, kResult, kRoute, kSending, kTransactionsBefore, type SlottedRequest } from './slots'

export const kExchange = Symbol('fastify-defer.exchange')

export type Request = SlottedRequest & { [kExchange]?: Exchange }

/** One request and its response: it joins the outcome to the work. Made by the first `defer`, or by anything out of the ordinary. */
export class Exchange implements RunSource, OutcomeListener {
  readonly request: Request
  readonly route: Route
  readonly watcher: OutcomeWatcher = new OutcomeWatcher(this)
  gate: Gate | undefined

  #outcome: RequestOutcome | undefined
  #run: Run | undefined
  /** These follow the promises of error and not-found handlers, should the client leave. */
  #followers: Array<() => void> | undefined
  /** A shutdown waits for this request, although no connection makes it. */
  #isExpected = false
  /** Whether anyone has had to wait for `reply`, and whether an early Fastify has ended that wait without a response. */
  #replyWait: 'none' | 'waiting' | 'just cut short' | 'cut short' = 'none'
  #succeededFailed = false

  constructor (request: Request) {
    this.request = request
    this.route = request[kRoute]!
    request[kExchange] = this

    const reply = request[kReply]
    if (request.raw.stream !== undefined) pollHttp2Close(request.raw.stream, this.watcher)
    if (reply !== undefined) this.watcher.attach(reply.raw)
    if (request[kSending] === true) this.watcher.onSending()
    if (request[kConnection] === null) this.watcher.end(false)
  }

  get log (): FastifyBaseLogger { return this.request.log }
  get scope (): FastifyInstance { return this.route.scope }
  get routeName (): string { return this.route.name }
  get transactionsBefore (): number { return this.request[kTransactionsBefore]! }
  get statusCode (): number | undefined { return this.request[kReply]?.statusCode }
  get handlerStarted (): boolean { return this.request[kResult] !== undefined }
  get isSent (): boolean { return this.gate?.isHolding !== true && this.reply?.sent === true }
  get reply (): AnyReply | undefined { return this.request[kReply] }
  get existingRun (): Run | undefined { return this.#run }

  // The work

  get run (): Run {
    if (this.#run === undefined) {
      this.#run = new Run(this.route.scheduler, this.route.settings, this)
      if (this.#outcome !== undefined) this.#run.conclude(this.#outcome)
    }
    return this.#run
  }

  onDefer ({ job }: DeferredCallback): void {
    this.route.hasDeferred = true
    if (job?.durable !== true) this.route.bringsWork = true
  }

  callHook (hook: TerminateHook, context: DeferContext): unknown {
    return hook.call(this.request.server, this.request, this.#replyForApp(), context as DeferContext<RequestOutcome>)
  }

  // The request's way through Fastify

  onHandlerStart (): void {
    this.#run?.captureHookContext()
  }

  /** A handler, error handler or not-found handler has returned. */
  onResult (result: unknown, reply: AnyReply): void {
    if (!(result instanceof Promise)) this.#stopExpectingIfIdle()
    else if (this.watcher.clientLeft) this.#follow(result, reply, this.watcher.error)
    else if (result !== this.request[kResult]) (this.#followers ??= []).push(this.#follow.bind(this, result, reply, this.watcher.error))
  }

  onReplyAwaited (awaited: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
    const reply = this.gate?.replyToAwait() ?? awaited
    if (reply.sent) return fulfilled()
    this.#replyWait = 'waiting'
    this.#stopExpectingIfIdle()
    awaitReply(reply, fulfilled, rejected, () => {
      this.#replyWait = 'just cut short'
      nextTurn().then(() => { this.#replyWait = 'cut short' })
    })
  }

  onSend (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    const { watcher } = this
    watcher.onSending()
    if (watcher.error !== undefined) watcher.noteStatus(reply, payload)
    if (!this.handlerStarted) this.#run?.captureHookContext()
    if (this.gate === undefined) watcher.write(reply.raw, payload, done)
    else this.gate.pass(reply, payload, done)
  }

  // Its end

  onClientLeft (): number {
    this.expect(true)
    const result = this.request[kResult]
    if (result instanceof Promise) this.#follow(result, this.request[kReply]!, undefined)
    this.#followers?.forEach((follow) => follow())
    this.#stopExpectingIfIdle()
    return this.route.settings.timeout
  }

  onNoOutcome (outcome: RequestOutcome): void {
    // Inline work has its outcome already.
    if (this.#run?.hasOutcome === true) return this.expect(false)
    if (this.#run?.isUnfinished === true) {
      const skipped = [...this.#run.callbacks].filter((callback) => !callback.counts(false)).map(labelOf)
      logProblem(this, 'warn', { err: outcome.error, skipped }, 'the client left and the request has no outcome')
    }
    this.#conclude(outcome)
  }

  onOutcome (outcome: RequestOutcome, isBroken: boolean): void {
    if (this.handlerStarted) this.request[kResult] = true // lets go of the payload
    this.#conclude(isBroken || this.route.settings.succeeded === undefined ? outcome : this.askApp(outcome))
  }

  /** The option `succeeded` has the last word. */
  askApp (outcome: RequestOutcome): RequestOutcome {
    const { succeeded, onError } = this.route.settings
    if (succeeded === undefined) return outcome
    try {
      const answer: unknown = succeeded(this.request, this.#replyForApp(), outcome)
      if (!isThenable(answer)) return { ...outcome, ok: Boolean(answer) }
      answer.then(noop, noop)
      throw new InvalidOption(`Option 'succeeded' of ${this.routeName} returned a promise. It has to decide at once, so do not make it async.`)
    } catch (error) {
      if (!this.#succeededFailed) report(this, onError, error, { callback: 'succeeded', function: functionName(succeeded) }, "option 'succeeded' failed, so the request counts as failed")
      this.#succeededFailed = true
      return { ...outcome, ok: false }
    }
  }

  expect (isExpected: boolean): void {
    if (isExpected === this.#isExpected) return
    this.#isExpected = isExpected
    this.route.scheduler.expectRequests(isExpected ? 1 : -1)
  }

  #replyForApp (): AnyReply {
    return this.gate?.replyForApp() ?? this.request[kReply]!
  }

  #conclude (outcome: RequestOutcome): void {
    this.#outcome = outcome
    this.#run?.conclude(outcome)
    this.gate?.onEnded(outcome)
    if (this.#isExpected) this.expect(false)
  }

  /** Fastify sends nothing for a handler that returns nothing once its client has gone. The status then stands as it is. */
  #follow (result: Promise<unknown>, reply: AnyReply, errorBefore: unknown): void {
    // The extra microtask lets Fastify act on the result first.
    result.then(nextMicrotask).then(() => {
      const { watcher } = this
      if (watcher.phase !== 'open' || watcher.error !== errorBefore) return
      if (reply.sent) return watcher.end(true)
      // A function that ended only because its wait for `reply` was cut short still means to send.
      if (this.#replyWait === 'just cut short' || (this.#replyWait === 'cut short' && result === this.request[kResult])) return
      this.onSend(reply, undefined, () => watcher.end(true))
    }, noop)
  }

  /** Once its handler has returned, a shutdown has no reason to wait for a request whose route has never deferred. */
  #stopExpectingIfIdle (): void {
    const result = this.request[kResult]
    const hasReturned = result === true || (result instanceof Promise && this.#replyWait !== 'none')
    if (hasReturned && !this.route.hasDeferred && this.watcher.phase === 'open' && this.watcher.error === undefined) this.expect(false)
  }
}
