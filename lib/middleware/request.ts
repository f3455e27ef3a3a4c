import type { AnyReply, AnyRequest } from '../../types/core'
import { holdResponse } from '../add-on'
import type { Layer } from './frame'
import { Onion } from './onion'
import { isSame } from './registry'

const kOnions = Symbol('fastify-defer.onions')

/** A request has a second onion if `reply.callNotFound()` takes it through the not-found handler's layers. */
type Request = AnyRequest & { [kOnions]?: Onion[] }

export function hasEnteredLayers (request: Request): boolean {
  return request[kOnions] !== undefined
}

/** Takes a request through those of `layers` that have not run for it yet, and then calls `done`. */
export function enterLayers (request: Request, reply: AnyReply, layers: readonly Layer[], done: (error?: Error) => void): void {
  const earlier = request[kOnions]
  if (earlier !== undefined) {
    const entered = earlier.flatMap((onion) => onion.layers.slice(0, onion.entered))
    layers = layers.filter((layer) => !entered.some((other) => isSame(layer, other)))
  }
  if (layers.length === 0) return done()

  const onion = new Onion(request, reply, layers, done)
  request[kOnions] = earlier === undefined ? [onion] : [...earlier, onion]
  holdResponse(request, onion)
  onion.enter()
}

/** Returns a promise only if some layer has still to unwind. */
export function layersUnwound (request: Request): Promise<unknown> | undefined {
  const waits = request[kOnions]?.flatMap((onion) => onion.unwound() ?? []) ?? []
  if (waits.length > 0) return Promise.all(waits)
}
