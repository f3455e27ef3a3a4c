import type { AnyReply, AnyRequest } from '../../types/core'
import { isSame } from './registry'
import type { Stage } from './stage'
import { Downstream } from './downstream'

const kDownstreams = Symbol('fastify-defer.downstreams')

/** A request has a second way in if `reply.callNotFound()` takes it through the not-found handler's middleware. */
type Request = AnyRequest & { [kDownstreams]?: Downstream[] }

export function hasEntered (request: Request): boolean {
  return request[kDownstreams] !== undefined
}

/** Takes a request through those of `stages` that have not run for it yet, and then calls `done`. */
export function enter (request: Request, reply: AnyReply, stages: readonly Stage[], done: (error?: Error) => void): void {
  const earlier = request[kDownstreams]
  if (earlier !== undefined) {
    const entered = earlier.flatMap((downstream) => downstream.stages.slice(0, downstream.entered))
    stages = stages.filter((stage) => !entered.some((other) => isSame(stage, other)))
  }
  if (stages.length === 0) return done()

  const downstream = new Downstream(request, reply, stages, done)
  request[kDownstreams] = earlier === undefined ? [downstream] : [...earlier, downstream]
  downstream.enter()
}

/** Returns a promise only if some layer has still to unwind. */
export function layersUnwound (request: Request): Promise<unknown> | undefined {
  const waits = request[kDownstreams]?.flatMap(({ upstream }) => upstream?.unwound() ?? []) ?? []
  if (waits.length > 0) return Promise.all(waits)
}
