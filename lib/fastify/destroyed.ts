import { isDisconnected } from './connection'
import { sharedWrapper, type RawResponse } from './observe'

// A response that the server destroys fires the same events as a hang-up. Only the call of `destroy` tells them apart.

const kDestruction = Symbol('fastify-defer.destruction')

export interface Destruction {
  /** What `destroy` was given, if anything. */
  readonly error: unknown
}

const notingDestruction = sharedWrapper(function (this: RawResponse, error: unknown) {
  const isClientWaiting = !this.writableEnded && !isDisconnected(this.req)
  if (isClientWaiting) this[kDestruction] ??= { error }
})

export function watchForDestruction (raw: RawResponse): void {
  raw.destroy = notingDestruction(raw.destroy)
}

/** Set if Fastify or the app has destroyed the response while the client was still waiting for it. */
export function destructionOf (raw: RawResponse | undefined): Destruction | undefined {
  return raw?.[kDestruction]
}
