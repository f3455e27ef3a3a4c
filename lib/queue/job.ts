import { randomUUID } from 'node:crypto'
import type { Backoff, DispatchOptions, JobHandler } from '../../types/queue'
import { InvalidArgument } from '../support/errors'
import { checkArgument, checkOptions, isRecord, quote, string } from '../support/validate'
import { InvalidPayload, PayloadTooLarge, UnknownJob } from './errors'
import { defaults, dispatchRules, toBackoff } from './options'

/** A dispatched job, checked and with its payload copied. */
export interface Job {
  readonly id: string
  readonly name: string
  /** Missing if the job has no payload. */
  readonly json: string | undefined
  readonly always: boolean | undefined
  readonly attempts: number
  readonly backoff: Backoff
  readonly delay: number
}

export function handlerOf (handlers: Map<string, JobHandler>, name: string): JobHandler {
  const handler = handlers.get(name)
  if (handler === undefined) throw new UnknownJob(quote(name), [...handlers.keys()].map(quote).join(', '))
  return handler
}

/** Left alone, `JSON.stringify` turns a Map into `{}` and NaN into `null`, and drops a function. */
function refuseLossy (key: string, value: unknown): unknown {
  if (value === undefined || value === null || typeof value === 'string' || typeof value === 'boolean') return value
  if (Number.isFinite(value) || Array.isArray(value) || isRecord(value)) return value
  const kind = typeof value === 'number' ? String(value) : Object.prototype.toString.call(value).slice('[object '.length, -1)
  throw new TypeError(`found ${kind}${key === '' ? '' : ` at key ${quote(key)}`}`)
}

function toJson (name: string, payload: unknown, maxBytes: number): string | undefined {
  let json: string | undefined
  try {
    json = JSON.stringify(payload, refuseLossy)
  } catch (error) {
    throw new InvalidPayload(quote(name), String(error).split('\n')[0]!.replace(/^\w*Error: /, ''))
  }
  const bytes = Buffer.byteLength(json ?? '')
  if (bytes > maxBytes) throw new PayloadTooLarge(quote(name), bytes, maxBytes)
  return json
}

export function payloadOf ({ json }: Job): unknown {
  return json === undefined ? undefined : JSON.parse(json)
}

export function createJob (handlers: Map<string, JobHandler>, maxPayloadBytes: number, name: string, payload: unknown, options?: DispatchOptions): Job {
  checkArgument('The name in dispatch()', name, string)
  handlerOf(handlers, name)
  const { always, attempts = defaults.attempts, backoff = defaults.backoff, delay = defaults.delay } =
    checkOptions('dispatch()', options, dispatchRules, InvalidArgument)
  return { id: randomUUID(), name, json: toJson(name, payload, maxPayloadBytes), always, attempts, backoff: toBackoff(backoff), delay }
}
