import type { AnyReply, AnyRequest } from '../../types/core'
import type { HookFunction, Next } from '../../types/middleware'
import type { ResolvedMiddleware } from './registry'

/** A stage that is called as Fastify calls a hook. It has no way out. */
export interface Guard extends ResolvedMiddleware {
  readonly kind: 'guard'
  readonly hook: HookFunction
}

/** A stage that wraps those after it, and so has the response held. */
export interface Layer extends ResolvedMiddleware {
  readonly kind: 'layer'
  handle (request: AnyRequest, reply: AnyReply, next: Next): unknown
  isAbsent? (request: AnyRequest): boolean
}

export type Stage = Guard | Layer
