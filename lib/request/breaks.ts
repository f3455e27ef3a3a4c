import type { AnyReply } from '../../types/core'
import { isDisconnected } from './connection'

// From the outside, a response that the server destroys looks just like a hang-up. Only the call of `destroy` tells them apart.

const kBreak = Symbol('fastify-defer.break')

type Raw = AnyReply['raw']
type Destroy = (this: Raw, ...args: unknown[]) => unknown

/** Nearly all responses have the same `destroy`, so they share one observer and a request pays for none. */
let last: { original?: Destroy, observed?: Destroy } = {}

function observerOf (original: Destroy): Destroy {
  return function destroy (...args) {
    if (!this.writableEnded && !isDisconnected({ raw: this.req })) this[kBreak] ??= { error: args[0] }
    return original.apply(this, args)
  }
}

export function watchForBreak (raw: Raw): void {
  const original = raw.destroy
  if (original !== last.original) last = { original, observed: observerOf(original) }
  raw.destroy = last.observed
}

/** Set if Fastify or the app has destroyed the response while the client was still there. */
export function breakOf (raw: Raw | undefined): { error: unknown } | undefined {
  return raw?.[kBreak]
}
