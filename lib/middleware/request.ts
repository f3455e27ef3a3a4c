import type { AnyReply, AnyRequest } from '../../types/core'
import { isSame } from './registry'
import type { Stage } from './stage'
import { WayIn } from './way-in'

const kWaysIn = Symbol('fastify-defer.waysIn')

/** A request has a second way in if `reply.callNotFound()` takes it through the not-found handler's middleware. */
type Request = AnyRequest & { [kWaysIn]?: WayIn[] }

export function hasEntered (request: Request): boolean {
  return request[kWaysIn] !== undefined
}

/** Takes a request through those of `stages` that have not run for it yet, and then calls `done`. */
export function enter (request: Request, reply: AnyReply, stages: readonly Stage[], done: (error?: Error) => void): void {
  const earlier = request[kWaysIn]
  if (earlier !== undefined) {
    const entered = earlier.flatMap((wayIn) => wayIn.stages.slice(0, wayIn.entered))
    stages = stages.filter((stage) => !entered.some((other) => isSame(stage, other)))
  }
  if (stages.length === 0) return done()

  const wayIn = new WayIn(request, reply, stages, done)
  request[kWaysIn] = earlier === undefined ? [wayIn] : [...earlier, wayIn]
  wayIn.enter()
}

/** Returns a promise only if some layer has still to unwind. */
export function layersUnwound (request: Request): Promise<unknown> | undefined {
  const waits = request[kWaysIn]?.flatMap(({ wayOut }) => wayOut?.unwound() ?? []) ?? []
  if (waits.length > 0) return Promise.all(waits)
}
