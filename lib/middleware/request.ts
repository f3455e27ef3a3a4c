import type { AnyReply, AnyRequest } from '../../types/core'
import type { Layer } from './frame'
import { isSame } from './registry'
import { WayIn } from './way-in'

const kWaysIn = Symbol('fastify-defer.waysIn')

/** A request has a second way in if `reply.callNotFound()` takes it through the not-found handler's layers. */
type Request = AnyRequest & { [kWaysIn]?: WayIn[] }

export function hasEnteredLayers (request: Request): boolean {
  return request[kWaysIn] !== undefined
}

/** Takes a request through those of `layers` that have not run for it yet, and then calls `done`. */
export function enterLayers (request: Request, reply: AnyReply, layers: readonly Layer[], done: (error?: Error) => void): void {
  const earlier = request[kWaysIn]
  if (earlier !== undefined) {
    const entered = earlier.flatMap((wayIn) => wayIn.layers.slice(0, wayIn.entered))
    layers = layers.filter((layer) => !entered.some((other) => isSame(layer, other)))
  }
  if (layers.length === 0) return done()

  const wayIn = new WayIn(request, reply, layers, done)
  request[kWaysIn] = earlier === undefined ? [wayIn] : [...earlier, wayIn]
  wayIn.enter()
}

/** Returns a promise only if some layer has still to unwind. */
export function layersUnwound (request: Request): Promise<unknown> | undefined {
  const waits = request[kWaysIn]?.flatMap((wayIn) => wayIn.wayOut.unwound() ?? []) ?? []
  if (waits.length > 0) return Promise.all(waits)
}
