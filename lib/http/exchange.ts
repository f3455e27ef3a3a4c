import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest, RequestOutcome } from '../../types/core'
import type { Origin } from '../supervisor'
import { Work } from '../work'
import { hasClosed, isDisconnected, onSocketClose, pollHttp2Close } from './connection'
import { Gate, type GateOwner, type Proceed, type Step } from './gate'
import { intercept } from './intercept'
import { OutcomeWatcher, type OutcomeListener } from './outcome'
import { findRoute, type Route } from './route'
import type { TerminateHooks } from './terminate'

export const kRoute = Symbol('fastify-defer.route')
export const kReply = Symbol('fastify-defer.reply')
export const kHandlerStarted = Symbol('fastify-defer.handlerStarted')
export const kExchange = Symbol('fastify-defer.exchange')

/** The slots hold all that an ordinary request without work needs, so that it allocates nothing. */
export type Request = AnyRequest & {
  [kRoute]?: Route
  [kReply]?: AnyReply
  [kHandlerStarted]?: true
  [kExchange]?: Exchange
}

/** Hooks pass their own `scope`, because `reply.callNotFound()` can move `request.server` out of the plugin's reach. */
export function routeOf (request: Request, scope?: FastifyInstance): Route {
  return (request[kRoute] ??= findRoute(request, scope ?? request.server as FastifyInstance))
}

export function exchangeOf (request: Request): Exchange {
  return request[kExchange] ?? new Exchange(request)
}

/** Joins one request's outcome to its work. Made by the first `defer`, or by anything out of the ordinary. */
export class Exchange implements Origin, OutcomeListener, GateOwner {
  readonly request: Request
  readonly route: Route
  readonly watcher: OutcomeWatcher = new OutcomeWatcher(this)
  outcome: RequestOutcome | undefined
  hooks: TerminateHooks | undefined
  /** Calls of `reply.send`, counted from when a step is added or the client leaves. */
  sends = 0

  #work: Work | undefined
  #gate: Gate | undefined
  #observesSends = false
  /** A shutdown waits for this request, although its connection is gone. */
  #keepsAppOpen = false
  #stopWatchingSocket: (() => void) | undefined

  constructor (request: Request) {
    this.request = request
    this.route = routeOf(request)
    request[kExchange] = this

    const reply = request[kReply]
    if (request.raw.stream !== undefined) pollHttp2Close(request.raw.stream, () => this.watcher.onClose())
    if (reply === undefined) this.#watchSocket()
    else if (hasClosed(reply) && reply.raw.writableEnded) this.watcher.end(false)
  }

  get reply (): AnyReply | undefined { return this.request[kReply] }
  get handlerStarted (): boolean { return this.request[kHandlerStarted] === true }
  get log (): FastifyBaseLogger { return this.request.log }
  get statusCode (): number | undefined { return this.reply?.statusCode }
  get hasWork (): boolean { return this.#work?.isUnfinished === true }
  get isHolding (): boolean { return this.#gate?.isHolding === true }

  get work (): Work {
    if (this.#work === undefined) {
      this.#work = new Work(this.route.runner, this.route.settings, this)
      if (this.outcome !== undefined) this.#work.conclude(this.outcome)
    }
    return this.#work
  }

  stepAt (stage: number): Step | undefined {
    return this.#gate?.steps[stage]
  }

  addStep (stage: number, step: Step): void {
    if (this.#gate === undefined) {
      this.#gate = new Gate(this)
      if (this.reply !== undefined) this.#gate.observeThen()
    }
    this.#gate.steps[stage] = step
    this.#observeSends()
  }

  /** Lets everything that waits for the outcome go ahead. */
  conclude (outcome: RequestOutcome): void {
    this.outcome = outcome
    this.#work?.conclude(outcome)
    if (this.#gate === undefined) return
    for (const step of this.#gate.steps) step?.onOutcome?.(outcome)
  }

  onDefer (): void {
    this.route.bringsWork = true
  }

  /** Our first hook has run, for a request that an earlier hook had work for. */
  onReply (reply: AnyReply): void {
    this.#stopWatchingSocket?.()
    this.#gate?.observeThen()
    if (this.#gate !== undefined || this.watcher.isOrphaned) this.#observeSends()
    if (this.watcher.isOrphaned) this.watcher.observeOrphan(reply)
  }

  onSend (payload: unknown, done: Proceed): void {
    this.watcher.onSend()
    if (!this.handlerStarted) this.hooks?.captureContext()
    if (this.#gate === undefined) this.write(payload, done)
    else this.#gate.hold(payload, done)
  }

  write (payload: unknown, done: Proceed): void {
    this.watcher.beforeWrite(payload)
    done(null, payload)
    this.watcher.afterWrite(this.reply!)
  }

  fail (error: unknown, done: Proceed): void {
    // Fastify tells its `onError` hooks of a request's first error only.
    this.watcher.onError(error)
    done(error)
  }

  /**
   * The promise of an async handler or error handler has settled, and Fastify is about to send its
   * result. If that is nothing and the client has gone, it sends nothing: the status stands as it is.
   */
  onHandlerSettled (): void {
    if (!this.watcher.awaitsSend) return
    const { sends } = this
    queueMicrotask(() => {
      if (this.sends !== sends || !this.watcher.awaitsSend) return
      if (this.#gate === undefined) this.watcher.end(true)
      else this.reply!.send() // the steps need a response
    })
  }

  onOrphaned (): number {
    this.#keepsAppOpen = true
    this.route.runner.requestBegan()
    this.#observeSends()
    return this.route.settings.timeout
  }

  onNoOutcome (outcome: RequestOutcome): void {
    if (this.outcome === undefined) {
      if (this.hasWork) this.log.warn({ err: outcome.error }, 'the client left and the request has no outcome')
      this.conclude(outcome)
    }
    this.#letAppClose()
  }

  onOutcome (outcome: RequestOutcome): void {
    this.conclude(outcome)
    this.#letAppClose()
  }

  #letAppClose (): void {
    if (this.#keepsAppOpen) this.route.runner.requestEnded()
    this.#keepsAppOpen = false
  }

  #observeSends (): void {
    const { reply } = this
    if (reply === undefined || this.#observesSends) return
    this.#observesSends = true
    intercept(reply, 'send', (send, args) => {
      this.sends++
      this.watcher.onSend()
      if (this.isHolding) this.#gate!.resend(args, send)
      else send(...args)
      return reply
    })
  }

  /** A hook before ours has deferred. Should it never pass the request on, the socket is all there is to watch. */
  #watchSocket (): void {
    const { raw } = this.request
    if (isDisconnected(this.request)) this.watcher.onClose()
    else if (raw.stream === undefined && raw.socket) this.#stopWatchingSocket = onSocketClose(raw.socket, () => this.watcher.onClose())
  }
}
