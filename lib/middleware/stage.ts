import type { AnyReply, AnyRequest } from '../../types/core'
import type { HookFunction, Next } from '../../types/middleware'
import type { Resolved } from './registry'

/** A stage that is called as Fastify calls a hook. It has no way out. */
export interface Guard extends Resolved {
  readonly kind: 'guard'
  readonly hook: HookFunction
}

/** A stage that wraps those after it, and so has the response held. */
export interface Layer extends Resolved {
  readonly kind: 'layer'
  handle (request: AnyRequest, reply: AnyReply, next: Next): unknown
  isAbsent? (request: AnyRequest): boolean
}

export type Stage = Guard | Layer
