import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { contextOf, countSends, logProblem, routeOf, type RouteContext } from '../add-on'
import { isThenable, noop } from '../support/async'
import { describe, quote } from '../support/validate'
import { rememberingStores } from './async-context'
import { FalsyThrow, NextTwice, NoReply, UndefinedError } from './errors'
import { LayerCall, type Answer, type FrameOwner } from './layer-call'
import { refusalIn } from './refusal'
import type { Guard, Layer, Stage } from './stage'
import { Upstream } from './upstream'

/** Pauses a request in a Fastify hook until all its middleware has let it through, or one has stopped it. */
export class Downstream implements FrameOwner {
  /** How many of the stages have been entered. */
  entered = 0
  readonly stages: readonly Stage[]
  /** Made by the first layer. Until then nothing is held. */
  upstream: Upstream | undefined
  /** The position of the last guard that has let the request go. */
  private passed = 0
  private phase: 'entering' | 'over' = 'entering'
  private readonly request: AnyRequest
  private readonly reply: AnyReply
  /** Lets Fastify go on. */
  private readonly done: (error?: any) => void
  private readonly sendsBefore: number
  /** `reply.callNotFound()` changes it. */
  private readonly context: RouteContext

  constructor (request: AnyRequest, reply: AnyReply, stages: readonly Stage[], done: (error?: Error) => void) {
    this.request = request
    this.reply = reply
    this.stages = stages
    this.sendsBefore = countSends(request)
    this.context = contextOf(request)
    this.done = rememberingStores(request, this.context, done)
  }

  get enteredStages (): readonly Stage[] {
    return this.stages.slice(0, this.entered)
  }

  waitForLayers (): Promise<void> | undefined {
    return this.upstream?.unwound()
  }

  enterNextStage (): void {
    const stage = this.stages[this.entered]
    if (stage === undefined) return this.leave()
    this.entered++
    if (stage.kind === 'guard') this.runGuard(stage)
    else if (stage.isSkipped?.(this.request) === true) this.enterNextStage()
    else this.runLayer(stage)
  }

  onAnswer (call: LayerCall, method: Answer, payload: unknown): boolean {
    this.phase = 'over'
    return this.upstream!.replace(call, method, payload)
  }

  /** The real reply would settle once the response has been sent, and that waits for the layers. */
  onReplyAwaited (call: LayerCall, resume: () => void): void {
    const upstream = this.upstream!
    if (upstream.phase !== 'waiting' || this.reply.sent) return resume()
    // As in a handler, `return reply` promises a `send` later. The timer bounds the wait for it.
    const { timeout } = routeOf(this.request).settings
    const timer = call.resume === undefined && timeout > 0 ? setTimeout(() => this.onEnd(call), timeout) : undefined
    upstream.onBegun(() => {
      clearTimeout(timer)
      resume()
    })
  }

  /** Nothing has answered the request or failed it. */
  private isUnanswered (): boolean {
    return countSends(this.request) === this.sendsBefore && !this.reply.sent && (this.upstream === undefined || this.upstream.phase === 'waiting')
  }

  private isOpen (): boolean {
    return this.phase === 'entering' && this.isUnanswered() && contextOf(this.request) === this.context
  }

  private leave (error?: unknown): void {
    this.phase = 'over'
    try {
      this.done(error)
    } catch (thrown) {
      this.done(thrown) // as Fastify would, had it come up through its own call of the hook
    }
  }

  /** As Fastify runs a hook, except that the request goes on at most once, and never after a reply that is still on its way. */
  private runGuard ({ hook, params }: Guard): void {
    const position = this.entered
    const done = this.onGuardDone.bind(this, position)
    try {
      const { server } = this.context
      const result = params.length === 0 ? hook.call(server, this.request, this.reply, done) : hook.call(server, this.request, this.reply, done, ...params)
      if (isThenable(result)) result.then(this.onGuardDone.bind(this, position, undefined), this.onGuardThrow.bind(this, position))
    } catch (error) {
      this.onGuardThrow(position, error)
    }
  }

  private onGuardDone (position: number, error?: unknown): void {
    if (error) {
      if (position <= this.passed) this.logLateRefusal(this.stages[position - 1]!, error)
      this.leave(error)
    } else if (this.entered === position && this.isOpen()) {
      this.passed = position
      this.enterNextStage()
    }
  }

  private onGuardThrow (position: number, error: unknown): void {
    this.onGuardDone(position, error || new UndefinedError())
  }

  private logLateRefusal ({ displayName }: Stage, err: unknown): void {
    const source = { log: this.reply.log, request: this.request }
    const message = 'middleware refused a request that it had already let through. ' +
      'A hook has to either return a promise or call done, not both'
    logProblem(source, 'error', { err, middleware: displayName }, message)
  }

  private runLayer (layer: Layer): void {
    this.upstream ??= new Upstream(this.request, this.reply)
    const call = new LayerCall(layer, this)
    try {
      const result = layer.handle(this.request, new Proxy(this.reply, call), (value) => this.onNext(call, value))
      if (call.resume === undefined && !isThenable(result)) this.onEnd(call)
      else (result instanceof Promise ? result : Promise.resolve(result)).then(() => this.onEnd(call), (error) => this.onThrow(call, error))
    } catch (error) {
      this.onThrow(call, error)
    }
  }

  private onNext (call: LayerCall, value: unknown): Promise<MiddlewareResponse> {
    if (call.resume !== undefined) {
      const error = new NextTwice(quote(call.layer.displayName))
      const rejection = Promise.reject(error)
      rejection.catch(noop) // the request fails whether or not the layer awaits this
      this.fail(call, error)
      return rejection
    }

    const response = this.upstream!.awaitTurn(call)
    const refusal = value === undefined ? undefined : refusalIn(value)
    if (refusal !== undefined) this.fail(call, refusal)
    else if (this.isOpen()) this.enterNextStage()
    return response
  }

  /** A layer that has neither replied, begun a raw response nor called `next()` must not leave the request hanging. */
  private onEnd (call: LayerCall): void {
    call.hasEnded = true
    if (call.resume !== undefined) this.upstream!.endTurn(call)
    else if (this.isOpen() && !this.reply.raw.headersSent) this.leave(new NoReply(quote(call.layer.displayName)))
  }

  private onThrow (call: LayerCall, error: unknown): void {
    // Fastify takes a falsy error for a success.
    this.fail(call, error || new FalsyThrow(quote(call.layer.displayName), describe(error)))
    this.onEnd(call)
  }

  private fail (call: LayerCall, error: unknown): void {
    if (this.isOpen()) this.leave(error)
    else this.upstream!.fail(call, error, this.isUnanswered() && !this.reply.raw.headersSent)
  }
}
