import type { AnyReply, AnyRequest } from '../../types/core'
import { Downstream } from './downstream'
import { includesMiddleware } from './registry'
import type { HookDone, Stage } from './stage'

// What a request has run. It goes downstream a second time if `reply.callNotFound()` passes it to other middleware.

const kDownstreams = Symbol('fastify-defer.downstreams')

type RequestWithMiddleware = AnyRequest & { [kDownstreams]?: Downstream[] }

export function hasRunMiddleware (request: RequestWithMiddleware): boolean {
  return request[kDownstreams] !== undefined
}

/** Takes a request through those of `stages` that have not run for it yet, and then calls `done`. */
export function runStages (
  request: RequestWithMiddleware,
  reply: AnyReply,
  stages: readonly Stage[],
  done: HookDone
): void {
  const earlier = request[kDownstreams]
  const remaining = earlier === undefined ? stages : notYetEntered(stages, earlier)
  if (remaining.length === 0) return done()

  const downstream = new Downstream(request, reply, remaining, done)
  request[kDownstreams] = earlier === undefined ? [downstream] : [...earlier, downstream]
  downstream.enterNextStage()
}

function notYetEntered (stages: readonly Stage[], earlier: readonly Downstream[]): Stage[] {
  const entered = earlier.flatMap((downstream) => downstream.enteredStages)
  return stages.filter((stage) => !includesMiddleware(entered, stage))
}

/** Returns a promise only if some layer has still to unwind. */
export function waitForLayers (request: RequestWithMiddleware): Promise<unknown> | undefined {
  const waits = request[kDownstreams]?.flatMap((downstream) => downstream.waitForLayers() ?? []) ?? []
  return waits.length > 0 ? Promise.all(waits) : undefined
}
