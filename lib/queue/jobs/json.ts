import { types } from 'node:util'
import { isRecord, quote } from '../../support/validate'
import { InvalidPayload, PayloadTooLarge } from './errors'

// Payloads and results go through JSON on every store, so that a job behaves in process as it does on a worker.

/** Returns nothing for `undefined`. It throws if the value is too large, or if JSON would lose a part of it. */
export function toJson (
  what: 'payload' | 'result', jobName: string, value: unknown, maxBytes: number
): string | undefined {
  let json: string | undefined
  try {
    json = JSON.stringify(value, refuseLossy)
  } catch (error) {
    const [firstLine] = String(error).split('\n')
    const reason = firstLine!.replace(/^\w*Error: /, '')
    throw new InvalidPayload(what, quote(jobName), reason)
  }

  const bytes = Buffer.byteLength(json ?? '')
  if (bytes > maxBytes) throw new PayloadTooLarge(what, quote(jobName), bytes, maxBytes)
  return json
}

export function fromJson (json: string | undefined): unknown {
  return json === undefined ? undefined : JSON.parse(json)
}

/** Left alone, `JSON.stringify` turns a Map into `{}`, NaN and an invalid Date into `null`, and drops a function. */
function refuseLossy (this: Record<string, unknown>, key: string, value: unknown): unknown {
  // `toJSON` has been called already, so only the parent still shows whether a `null` was a Date.
  const isSafe = value === null ? !types.isDate(this[key]) : isPlain(value)
  if (isSafe) return value

  const where = key === '' ? '' : ` at key ${quote(key)}`
  throw new TypeError(`found ${nameOfLossy(value)}${where}`)
}

function isPlain (value: unknown): boolean {
  if (value === undefined || typeof value === 'string' || typeof value === 'boolean') return true
  return Number.isFinite(value) || Array.isArray(value) || isRecord(value)
}

/** Such as `NaN`, `Map` or `Function`. */
function nameOfLossy (value: unknown): string {
  if (value === null) return 'an invalid Date'
  if (typeof value === 'number') return String(value)
  return Object.prototype.toString.call(value).slice('[object '.length, -1)
}
