import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest, DeferContext, RequestOutcome, TerminateHook } from '../../types/core'
import type { DeferredCallback } from '../deferred/callback'
import { functionName, logProblem, report } from '../run/report'
import { Run, type RunSource } from '../run/run'
import { isThenable, nextMicrotask, nextTurn, noop } from '../support/async'
import { InvalidOption } from '../support/errors'
import { pollHttp2Close, type Connection } from './connection'
import { HeldResponse, type Step } from './hold'
import { awaitReply, ignoreSends } from './internals'
import { OutcomeWatcher, type OutcomeListener } from './outcome'
import { discard, isStream } from '../support/payload'
import type { Route } from './route'

export const kRoute = Symbol('fastify-defer.route')
export const kReply = Symbol('fastify-defer.reply')
/** `null` once the response has finished or the connection has closed. */
export const kConnection = Symbol('fastify-defer.connection')
export const kTransactionsBefore = Symbol('fastify-defer.transactionsBefore')
/** What the handler returned: `null` while it runs or if it threw, and a promise or `true` afterwards. */
export const kResult = Symbol('fastify-defer.result')
export const kExchange = Symbol('fastify-defer.exchange')

/** The slots hold all that an ordinary request without work needs, so that it allocates nothing. */
export type Request = AnyRequest & {
  [kRoute]?: Route
  [kReply]?: AnyReply
  [kConnection]?: Connection | null | undefined
  [kTransactionsBefore]?: number
  [kResult]?: Promise<unknown> | true | null
  [kExchange]?: Exchange
}

export type OnSendDone = (error: any, payload?: unknown) => void

/** One request and its response: it joins the outcome to the work. Made by the first `defer`, or by anything out of the ordinary. */
export class Exchange implements RunSource, OutcomeListener, Step {
  readonly request: Request
  readonly route: Route
  readonly watcher: OutcomeWatcher = new OutcomeWatcher(this)
  /** Grows with each response that is begun. */
  sends = 0

  #outcome: RequestOutcome | undefined
  #run: Run | undefined
  /** Those of the add-ons, innermost first, and then the exchange itself. */
  #steps: Step[] | undefined
  #held: HeldResponse | undefined
  /** The promises of error and not-found handlers, until the client leaves. */
  #onClientLeft: Array<() => void> | undefined
  /** A shutdown waits for this request, although no connection makes it. */
  #isExpected = false
  #replyWait: 'none' | 'waiting' | 'cut short' = 'none'
  #runsInline = false
  #succeededFailed = false

  constructor (request: Request, route: Route) {
    this.request = request
    this.route = route
    request[kExchange] = this

    const reply = request[kReply]
    if (request.raw.stream !== undefined) pollHttp2Close(request.raw.stream, () => this.watcher.onClose())
    if (reply !== undefined) this.watcher.attach(reply.raw)
    if (request[kConnection] === null) this.watcher.end(false)
  }

  get log (): FastifyBaseLogger { return this.request.log }
  get scope (): FastifyInstance { return this.route.scope }
  get routeName (): string { return this.route.name }
  get transactionsBefore (): number { return this.request[kTransactionsBefore]! }
  get statusCode (): number | undefined { return this.request[kReply]?.statusCode }
  get handlerStarted (): boolean { return this.request[kResult] !== undefined }
  get wasHeld (): boolean { return this.#held !== undefined }
  get isSent (): boolean { return this.#holding()?.isBypassed ?? this.request[kReply]?.sent === true }
  #holding (): HeldResponse | undefined { return this.#held?.isReleased === false ? this.#held : undefined }
  #replyForApp (): AnyReply { return this.#holding()?.headersView() ?? this.request[kReply]! }

  get run (): Run {
    if (this.#run === undefined) {
      this.#run = new Run(this.route.scheduler, this.route.settings, this)
      if (this.#outcome !== undefined) this.#run.conclude(this.#outcome)
    }
    return this.#run
  }

  // The work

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
    if (!(result instanceof Promise)) this.#expectIfItMayDefer()
    else if (this.watcher.clientLeft) this.#followResult(result, reply, this.watcher.error)
    else if (result !== this.request[kResult]) (this.#onClientLeft ??= []).push(this.#followResult.bind(this, result, reply, this.watcher.error))
  }

  /** `await reply` on a held response waits if it would without us: for a stream, or for other hooks. Inline work must not. */
  onReplyAwaited (reply: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
    const holding = this.#holding()
    if (holding !== undefined && !this.#runsInline && (isStream(holding.payload) || this.route.context.onSend!.length > 1)) reply = holding.view()
    if (reply.sent) return fulfilled()
    this.#replyWait = 'waiting'
    this.#expectIfItMayDefer()
    awaitReply(reply, fulfilled, rejected, () => { this.#replyWait = 'cut short' })
  }

  onSending (): void {
    this.sends++
    this.watcher.onSending()
  }

  onError (error: unknown, reply: AnyReply): void {
    this.sends++
    this.watcher.onError(error, reply)
  }

  /** Has `step` see the response before the steps that were added earlier. */
  addStep (step: Step): void {
    if (this.#steps === undefined) this.#steps = [step, this]
    else this.#steps.unshift(step)
  }

  onSend (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    const holding = this.#holding()
    // A second response can be on its way here before the first is held, behind a slow hook.
    if (holding !== undefined && reply !== holding.replacement) return payload === holding.payload ? undefined : discard(payload)
    this.onSending()
    if (this.watcher.error !== undefined) this.watcher.noteStatus(reply, payload)
    if (!this.handlerStarted) this.#run?.captureHookContext()

    const run = this.#run
    const holds = this.#steps !== undefined || (run !== undefined && (run.hasDurableJobs || run.settings.inline))
    if (!holds || (holding === undefined && reply.sent)) return this.watcher.write(reply.raw, payload, done)
    this.#hold(holding ?? new HeldResponse(this.request[kReply]!, this.#steps ??= [this]), reply, payload, done)
  }

  #hold (held: HeldResponse, reply: AnyReply, payload: unknown, done: OnSendDone): void {
    this.#held = held
    held.begin(payload, this.watcher.error, (final) => this.#writeHeld(reply, final, done))
  }

  #writeHeld (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    const { sends } = this
    try {
      this.watcher.write(reply.raw, payload, done)
    } catch (error) {
      done(error) // such as an invalid header, with no caller left on the stack to catch it
    }
    // The first response goes on winning while it streams or passes other hooks, unless it fails there.
    if (!reply.sent) ignoreSends(this.request[kReply]!, () => this.sends === sends && !reply.sent)
  }

  /** The last step: it stores the durable jobs and, with `inline`, runs the work. */
  onHeld (response: HeldResponse): void {
    const run = this.#run
    if (run === undefined || response.isBypassed || !(run.hasDurableJobs || run.settings.inline)) return response.proceed()
    if (this.watcher.error !== undefined) this.watcher.noteStatus(response.view(), response.payload)
    const outcome = this.#askApp(this.watcher.judge(response.statusCode))
    run.storeJobs(outcome.ok).then(async (failure) => {
      if (failure !== undefined && outcome.statusCode < 400) return response.fail(failure, 503, false)
      if (run.settings.inline) {
        nextTurn().then(() => { this.#runsInline = true })
        run.conclude(this.#outcome = outcome)
        // A transaction may be waiting for this very response.
        await run.finished(false)
      }
      response.proceed()
    })
  }

  // Its end

  onClientLeft (): number {
    this.expect(true)
    const result = this.request[kResult]
    if (result instanceof Promise) this.#followResult(result, this.request[kReply]!, undefined)
    this.#onClientLeft?.forEach((follow) => follow())
    this.#expectIfItMayDefer()
    return this.route.settings.timeout
  }

  onNoOutcome (outcome: RequestOutcome): void {
    if (this.#outcome !== undefined) return this.expect(false)
    if (this.#run?.isUnfinished) logProblem(this, 'warn', { err: outcome.error }, 'the client left and the request has no outcome')
    this.#conclude(outcome)
  }

  onOutcome (outcome: RequestOutcome, isBroken: boolean): void {
    // A replacement that Fastify wrote without its hooks will not come back.
    if (this.#held?.replacement !== undefined) this.#held.abandon()
    if (this.handlerStarted) this.request[kResult] = true // lets go of the payload
    this.#conclude(isBroken ? outcome : this.#askApp(outcome))
  }

  expect (isExpected: boolean): void {
    if (isExpected === this.#isExpected) return
    this.#isExpected = isExpected
    this.route.scheduler.expectRequests(isExpected ? 1 : -1)
  }

  #conclude (outcome: RequestOutcome): void {
    this.#outcome = outcome
    this.#run?.conclude(outcome)
    if (this.#steps !== undefined) for (const step of this.#steps) step.onEnded?.(outcome.error)
    if (this.#isExpected) this.expect(false)
  }

  /** The option `succeeded` has the last word. */
  #askApp (outcome: RequestOutcome): RequestOutcome {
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

  /** Fastify sends nothing for a handler that returns nothing once its client has gone. The status then stands as it is. */
  #followResult (result: Promise<unknown>, reply: AnyReply, errorBefore: unknown): void {
    // The extra microtask lets Fastify act on the result first.
    result.then(nextMicrotask).then(() => {
      const { watcher } = this
      if (watcher.phase !== 'open' || watcher.error !== errorBefore) return
      if (reply.sent) watcher.end(true)
      else if (this.#replyWait !== 'cut short') this.onSend(reply, undefined, () => watcher.end(true))
    }, noop)
  }

  /** Once its handler has returned, a shutdown has no reason to wait for a request whose route has never deferred. */
  #expectIfItMayDefer (): void {
    const result = this.request[kResult]
    const hasReturned = result === true || (result instanceof Promise && this.#replyWait !== 'none')
    if (hasReturned && !this.route.hasDeferred && this.watcher.phase === 'open' && this.watcher.error === undefined) this.expect(false)
  }
}
