import type { MiddlewareResponse } from '../../types/middleware'
import { ReplyView, type HeldResponse } from '../add-on'
import { ResponseChanges } from './response-changes'
import type { Layer } from './stage'

/**
 * One call of a layer's `handle`. After its `next()`, the layer gets one turn with the response.
 * Only during that turn does the held response show through the layer's `reply`.
 */
export class LayerCall extends ReplyView {
  readonly layer: Layer
  /** Resolves the promise that `next()` returned. Missing until the layer calls `next()`. */
  resolveNext: ((response: MiddlewareResponse) => void) | undefined
  /** Whether `handle` has returned, or its promise has settled. */
  hasEnded = false
  /** An error of the layer that has to wait until the response comes back to it. */
  failure: unknown
  /** The response, for as long as it is this layer's turn. */
  held: HeldResponse | undefined
  /** What the layer has done to the response. Missing if it has not touched the reply in its turn. */
  changes: ResponseChanges | undefined
  /** A content type that the layer had set by the time it called `next()`. */
  typeBeforeNext: unknown

  constructor (layer: Layer) {
    super()
    this.layer = layer
  }

  get hasCalledNext (): boolean {
    return this.resolveNext !== undefined
  }

  /** `replyMembers` is what the layer's `reply` is to show. */
  beginTurn (held: HeldResponse | undefined, replyMembers: object | undefined): void {
    this.held = held
    this.show(replyMembers)
  }

  endTurn (): void {
    this.held = undefined
    this.show(undefined)
  }

  /** Call it in the layer's turn, before anything is changed. */
  trackChanges (): ResponseChanges {
    this.changes ??= new ResponseChanges(this.held!)
    return this.changes
  }
}
