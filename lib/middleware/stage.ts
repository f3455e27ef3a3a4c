import type { AnyReply, AnyRequest } from '../../types/core'
import type { HookFunction, Next } from '../../types/middleware'
import type { ResolvedMiddleware } from './registry'

/** A stage that is called as Fastify calls a hook. It never sees the response. */
export interface Guard extends ResolvedMiddleware {
  readonly kind: 'guard'
  readonly hook: HookFunction
}

/** A stage that wraps those after it. The response is held until the layer has seen it. */
export interface Layer extends ResolvedMiddleware {
  readonly kind: 'layer'
  handle (request: AnyRequest, reply: AnyReply, next: Next): unknown
  /** For a class whose instance may turn out to have no `handle`. */
  isSkipped? (request: AnyRequest): boolean
}

/** One step of a request's way to the handler. */
export type Stage = Guard | Layer

/** Lets Fastify go on after a hook, or fail the request. Fastify takes any truthy value for an error. */
export type HookDone = (error?: any) => void
