import type { AnyReply } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { ReplyView, type HeldResponse } from '../add-on'
import { ResponseChanges } from './response-changes'
import type { Layer } from './stage'

export type Answer = 'send' | 'callNotFound'

export interface FrameOwner {
  /** Returns true if the answer has replaced a held response, and so is not to go to the real reply. */
  onAnswer (call: LayerCall, method: Answer, payload: unknown): boolean
  onReplyAwaited (call: LayerCall, resume: () => void): void
}

/** One layer's part in one request, and the `reply` that the layer is given. Through that view its `send` is told from all others. */
export class LayerCall extends ReplyView {
  readonly layer: Layer
  readonly #owner: FrameOwner
  /** Resolves its `next()`, once that has been called. */
  resume: ((response: MiddlewareResponse) => void) | undefined
  hasEnded = false
  /** An error that has to wait until the response comes back to this layer. */
  failure: unknown
  /** The response, for as long as it is this layer's turn. */
  held: HeldResponse | undefined
  /** What it has done in that turn. Missing if it has not touched the reply. */
  edit: ResponseChanges | undefined
  /** Whether it has set any header before `next()`. Only then is it worth reading the content type. */
  hasSetHeaders = false
  /** The content type as it called `next()`. Nothing was sent by then, so it is not one that Fastify chose. */
  earlierType: unknown
  /** Its own wrapper of `send` is passing on someone's call. */
  #isForwarding = false

  constructor (layer: Layer, owner: FrameOwner) {
    super()
    this.layer = layer
    this.#owner = owner
  }

  beginEdit (): ResponseChanges {
    return (this.edit ??= new ResponseChanges(this.held!))
  }

  override get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    if (key === 'then') return (resume: () => void) => this.#owner.onReplyAwaited(this, resume)
    if (key === 'send' || key === 'callNotFound') return this.#answerWith(key, reply, view)
    if (this.held === undefined) {
      if (key === 'type' || key === 'header') this.hasSetHeaders = true
      return super.get(reply, key, view)
    }
    const edit = this.beginEdit()
    if (key === 'code' || key === 'status') edit.hasSetStatus = true
    if (key === 'type') edit.noteHeader('content-type')
    if (key !== 'header') return super.get(reply, key, view)
    return (name: string, value: unknown) => reply.header.call(view, edit.noteHeader(name), value)
  }

  override set (reply: AnyReply, key: string | symbol, value: unknown, view: AnyReply): boolean {
    return super.set(reply, key, key === 'send' ? this.#asWrapper(value as AnyReply['send']) : value, view)
  }

  /** It keeps the method that is there now, because the layer may be about to wrap it. */
  #answerWith (method: Answer, reply: AnyReply, view: AnyReply): (payload: unknown) => AnyReply {
    const answer: (payload: unknown) => unknown = reply[method]
    return (payload) => {
      if (this.#isForwarding || !this.#owner.onAnswer(this, method, payload)) answer.call(reply, payload)
      return view
    }
  }

  #asWrapper (wrapper: AnyReply['send']): AnyReply['send'] {
    const forward = (self: AnyReply, args: [unknown]): AnyReply => {
      this.#isForwarding = true
      try {
        return wrapper.apply(self, args)
      } finally {
        this.#isForwarding = false
      }
    }
    return function send (this: AnyReply, ...args: [unknown]) { return forward(this, args) } as AnyReply['send']
  }
}
