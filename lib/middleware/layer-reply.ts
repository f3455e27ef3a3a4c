import type { AnyReply } from '../../types/core'
import { LayerCall } from './layer-call'
import type { Layer } from './stage'
import type { AnswerMethod, Upstream } from './upstream'

type Send = (this: AnyReply, ...args: unknown[]) => AnyReply

/**
 * The handler for the `Proxy` that a layer gets as its `reply`. Through it, we tell the layer's `send` from all others,
 * and see which headers it sets. It extends the call that it serves, so that a request pays for one object, not two.
 */
export class LayerReplyHandler extends LayerCall {
  readonly #upstream: Upstream
  readonly #onNoReply: () => void
  #hasSetHeaders = false
  /** True while a wrapper that the layer has put around `send` passes on someone else's call. */
  #isForwarding = false

  /** `onNoReply` is called if the layer returns its reply, as a promise to send, and then does not send in time. */
  constructor (layer: Layer, upstream: Upstream, onNoReply: () => void) {
    super(layer)
    this.#upstream = upstream
    this.#onNoReply = onNoReply
  }

  /** Call it at `next()`. Nothing is sent by then, so a content type is not one that Fastify has guessed. */
  rememberType (reply: AnyReply): void {
    if (this.#hasSetHeaders) this.typeBeforeNext = reply.getHeader('content-type')
  }

  override get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    if (key === 'then') return (resume: () => void) => this.#upstream.awaitReply(this, resume, this.#onNoReply)
    if (key === 'send' || key === 'callNotFound') return this.#answerMethod(key, reply, view)
    if (this.held !== undefined) return this.#getInTurn(reply, key, view)

    if (key === 'type' || key === 'header') this.#hasSetHeaders = true
    return super.get(reply, key, view)
  }

  override set (reply: AnyReply, key: string | symbol, value: unknown, view: AnyReply): boolean {
    return super.set(reply, key, key === 'send' ? this.#asForwarding(value as Send) : value, view)
  }

  #getInTurn (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    const changes = this.trackChanges()
    if (key === 'code' || key === 'status') changes.noteStatus()
    if (key === 'type') changes.noteHeader('content-type')
    if (key !== 'header') return super.get(reply, key, view)

    return function header (name: string, value: unknown) {
      changes.noteHeader(name)
      return reply.header.call(view, name, value)
    }
  }

  #answerMethod (method: AnswerMethod, reply: AnyReply, view: AnyReply): (payload: unknown) => AnyReply {
    // The method is read now, because the layer may be about to wrap it.
    const original: (payload: unknown) => unknown = reply[method]
    return (payload) => {
      const hasReplaced = !this.#isForwarding && this.#upstream.onLayerAnswer(this, method, payload)
      if (!hasReplaced) original.call(reply, payload)
      return view
    }
  }

  /** A `send` that the layer's own wrapper makes is not the layer's answer. */
  #asForwarding (wrapper: Send): Send {
    const forward = (reply: AnyReply, args: unknown[]): AnyReply => {
      this.#isForwarding = true
      try {
        return wrapper.apply(reply, args)
      } finally {
        this.#isForwarding = false
      }
    }
    return function send (...args) {
      return forward(this, args)
    }
  }
}
