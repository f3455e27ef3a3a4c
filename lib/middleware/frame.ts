import type { AnyReply } from '../../types/core'
import type { MiddlewareResponse } from '../../types/middleware'
import { ReplyView } from '../add-on'
import type { Layer } from './stage'

export type Answer = 'send' | 'callNotFound'

export interface FrameOwner {
  onAnswer (frame: Frame, method: Answer, payload: unknown): void
  onReplyAwaited (frame: Frame, resume: () => void): void
}

/** One layer's part in one request, and the `reply` that the layer is given. Through that view its `send` is told from all others. */
export class Frame extends ReplyView {
  readonly layer: Layer
  readonly #owner: FrameOwner
  /** Resolves its `next()`, once that has been called. */
  resume: ((response: MiddlewareResponse) => void) | undefined
  hasEnded = false
  hasSetStatus = false
  /** An error that has to wait until the response comes back to this layer. */
  failure: unknown

  constructor (layer: Layer, owner: FrameOwner) {
    super()
    this.layer = layer
    this.#owner = owner
  }

  override get (reply: AnyReply, key: string | symbol, view: AnyReply): unknown {
    if (key === 'then') return (resume: () => void) => this.#owner.onReplyAwaited(this, resume)
    if (key === 'code' || key === 'status') this.hasSetStatus = true
    if (key !== 'send' && key !== 'callNotFound') return super.get(reply, key, view)
    return (payload: unknown) => {
      this.#owner.onAnswer(this, key, payload)
      return view
    }
  }
}
