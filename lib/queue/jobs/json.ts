import { types } from 'node:util'
import { isRecord, quote } from '../../support/validate'
import { InvalidPayload, PayloadTooLarge } from './errors'

/** Left alone, `JSON.stringify` turns a Map into `{}`, NaN and an invalid Date into `null`, and drops a function. */
function refuseLossy (this: Record<string, unknown>, key: string, value: unknown): unknown {
  const isPlain = value === undefined || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value) || Array.isArray(value) || isRecord(value)
  if (isPlain || (value === null && !types.isDate(this[key]))) return value
  const kind = value === null ? 'an invalid Date' : typeof value === 'number' ? String(value) : Object.prototype.toString.call(value).slice('[object '.length, -1)
  throw new TypeError(`found ${kind}${key === '' ? '' : ` at key ${quote(key)}`}`)
}

/** Returns nothing for `undefined`. */
export function toJson (what: 'payload' | 'result', jobName: string, value: unknown, maxBytes: number): string | undefined {
  let json: string | undefined
  try {
    json = JSON.stringify(value, refuseLossy)
  } catch (error) {
    throw new InvalidPayload(what, quote(jobName), String(error).split('\n')[0]!.replace(/^\w*Error: /, ''))
  }
  const bytes = Buffer.byteLength(json ?? '')
  if (bytes > maxBytes) throw new PayloadTooLarge(what, quote(jobName), bytes, maxBytes)
  return json
}

export function fromJson (json: string | undefined): unknown {
  return json === undefined ? undefined : JSON.parse(json)
}
