import { describe } from '../support/validate'
import { UnknownFormat } from './errors'

// The `data` of a BullMQ job. Every version that was ever stored has to stay readable:
// a new one needs a branch in `decode` and a fixture in test/fixtures.

const VERSION = 1

export function encode (payload: unknown): object {
  return { v: VERSION, payload }
}

export function decode (data: unknown): unknown {
  const { v, payload } = Object(data)
  if (v !== VERSION) throw new UnknownFormat(describe(v), VERSION)
  return payload
}
