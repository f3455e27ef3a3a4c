import type { AnyReply, AnyRequest } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { contextOf, logProblem, watchForResponse, type RouteContext } from '../add-on'
import { isThenable, noop } from '../support/async'
import { describe, quote } from '../support/validate'
import { rememberingStores } from './async-context'
import { FalsyThrow, NextTwice, NoReply, UndefinedError } from './errors'
import type { LayerCall } from './layer-call'
import { LayerReplyHandler } from './layer-reply'
import { refusalIn } from './refusal'
import type { Guard, HookDone, Layer, Stage } from './stage'
import { Upstream } from './upstream'

/**
 * A request's way through its guards and layers, towards the handler.
 * The request waits in a Fastify hook until all of them have let it through, or one has stopped it.
 */
export class Downstream {
  readonly #request: AnyRequest
  readonly #reply: AnyReply
  readonly #stages: readonly Stage[]
  readonly #done: HookDone
  /** The route's context at the start. `reply.callNotFound()` gives the request another. */
  readonly #context: RouteContext
  readonly #hasResponseBegun: () => boolean
  /** The index of the stage that was entered last. */
  #lastEntered = -1
  /** The index of the last guard that has let the request through. */
  #lastPassed = -1
  #hasLeftHook = false
  /** Made for the first layer. Until then nothing is held. */
  #upstream: Upstream | undefined

  constructor (request: AnyRequest, reply: AnyReply, stages: readonly Stage[], done: HookDone) {
    const context = contextOf(request)
    this.#request = request
    this.#reply = reply
    this.#stages = stages
    this.#context = context
    this.#hasResponseBegun = watchForResponse(request)
    this.#done = rememberingStores(request, context, done)
  }

  get enteredStages (): readonly Stage[] {
    return this.#stages.slice(0, this.#lastEntered + 1)
  }

  /** Returns a promise only if some layer has still to unwind. */
  waitForLayers (): Promise<void> | undefined {
    return this.#upstream?.waitForLayers()
  }

  enterNextStage (): void {
    const stage = this.#stages[this.#lastEntered + 1]
    if (stage === undefined) return this.#leaveHook()

    this.#lastEntered++
    if (stage.kind === 'guard') this.#runGuard(stage)
    else if (stage.isSkipped?.(this.#request) === true) this.enterNextStage()
    else this.#runLayer(stage)
  }

  /** Lets Fastify go on to the handler or, with an error, to the error handler. */
  #leaveHook (error?: unknown): void {
    this.#hasLeftHook = true
    try {
      this.#done(error)
    } catch (thrown) {
      // Fastify would do the same, had this come up through its own call of the hook.
      this.#done(thrown)
    }
  }

  /** Whether nothing has answered the request or failed it. */
  #isUnanswered (): boolean {
    if (this.#hasResponseBegun() || this.#reply.sent) return false
    return this.#upstream === undefined || this.#upstream.isWaitingForResponse
  }

  /** Whether the request is still on its way to the handler. */
  #canGoOn (): boolean {
    if (this.#hasLeftHook || this.#upstream?.hasLayerAnswered === true) return false
    return this.#isUnanswered() && contextOf(this.#request) === this.#context
  }

  // Guards

  /** Calls it as Fastify calls a hook, except that the request goes on at most once, and never after a reply. */
  #runGuard ({ hook, params }: Guard): void {
    const index = this.#lastEntered
    const { server } = this.#context
    const done = this.#onGuardDone.bind(this, index)
    try {
      // To spread even an empty list makes the call slower.
      const result = params.length === 0
        ? hook.call(server, this.#request, this.#reply, done)
        : hook.call(server, this.#request, this.#reply, done, ...params)
      if (isThenable(result)) {
        result.then(this.#onGuardDone.bind(this, index, undefined), this.#onGuardThrow.bind(this, index))
      }
    } catch (error) {
      this.#onGuardThrow(index, error)
    }
  }

  #onGuardDone (index: number, error?: unknown): void {
    if (error) {
      if (index <= this.#lastPassed) this.#logLateRefusal(this.#stages[index]!, error)
      this.#leaveHook(error)
    } else if (index === this.#lastEntered && this.#canGoOn()) {
      this.#lastPassed = index
      this.enterNextStage()
    }
  }

  #onGuardThrow (index: number, error: unknown): void {
    this.#onGuardDone(index, error || new UndefinedError())
  }

  #logLateRefusal ({ displayName }: Stage, err: unknown): void {
    const source = { log: this.#reply.log, request: this.#request }
    const message = 'middleware refused a request that it had already let through. ' +
      'A hook has to either return a promise or call done, not both'
    logProblem(source, 'error', { err, middleware: displayName }, message)
  }

  // Layers

  #runLayer (layer: Layer): void {
    this.#upstream ??= new Upstream(this.#request, this.#reply)
    const onEnd = (): void => this.#onLayerEnd(call)
    const call: LayerReplyHandler = new LayerReplyHandler(layer, this.#upstream, onEnd)
    try {
      // The record of the call is also the handler of the layer's `reply`, which saves an object for each layer.
      const reply = new Proxy(this.#reply, call)
      const result = layer.handle(this.#request, reply, (value) => this.#onNext(call, value))
      // It is over, and has not let the request through.
      if (!call.hasCalledNext && !isThenable(result)) return onEnd()

      const ending = result instanceof Promise ? result : Promise.resolve(result)
      ending.then(onEnd, (error) => this.#onLayerThrow(call, error))
    } catch (error) {
      this.#onLayerThrow(call, error)
    }
  }

  #onNext (call: LayerReplyHandler, value: unknown): Promise<MiddlewareResponse> {
    if (call.hasCalledNext) return this.#refuseSecondNext(call)

    call.rememberType(this.#reply)
    const response = this.#upstream!.waitForTurn(call)
    const refusal = value === undefined ? undefined : refusalIn(value)
    if (refusal !== undefined) this.#failLayer(call, refusal)
    else if (this.#canGoOn()) this.enterNextStage()
    return response
  }

  #refuseSecondNext (call: LayerCall): Promise<never> {
    const error = new NextTwice(quote(call.layer.displayName))
    const rejection = Promise.reject(error)
    // The request fails whether or not the layer awaits this.
    rejection.catch(noop)
    this.#failLayer(call, error)
    return rejection
  }

  #onLayerEnd (call: LayerCall): void {
    call.hasEnded = true
    if (call.hasCalledNext) return this.#upstream!.finishTurn(call)

    // A layer that has neither replied nor begun a raw response would leave the request hanging.
    const isSilent = this.#canGoOn() && !this.#reply.raw.headersSent
    if (isSilent) this.#leaveHook(new NoReply(quote(call.layer.displayName)))
  }

  #onLayerThrow (call: LayerCall, error: unknown): void {
    // Fastify would take a falsy error for a success.
    this.#failLayer(call, error || new FalsyThrow(quote(call.layer.displayName), describe(error)))
    this.#onLayerEnd(call)
  }

  #failLayer (call: LayerCall, error: unknown): void {
    if (this.#canGoOn()) return this.#leaveHook(error)
    const canStillAnswer = this.#isUnanswered() && !this.#reply.raw.headersSent
    this.#upstream!.onLayerError(call, error, canStillAnswer)
  }
}
