import { createHash } from 'node:crypto'
import type { JobsOptions } from 'bullmq'
import { describe } from '../support/validate'
import { UnknownFormat } from './errors'
import type { Job } from './job'
import { fromJson } from './json'

// A job as BullMQ stores it. Every version that was ever stored has to stay readable: a new one needs
// a branch in `decode` and a fixture in test/fixtures. A field that an earlier worker may ignore needs neither.

const VERSION = 1

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/
const ESCAPED = 'id-'

/** BullMQ takes no colon and no integer as an id, and one such as `wait` would name a key of its own. */
export function toStoredId (id: string): string {
  return UUID.test(id) ? id : ESCAPED + id.replace(/[^\w.-]/g, (unit) => `~${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

export function fromStoredId (id: string): string {
  return id.startsWith(ESCAPED) ? id.slice(ESCAPED.length).replace(/~([\da-f]{4})/g, (_, hex) => String.fromCharCode(parseInt(hex, 16))) : id
}

export interface StoredJob {
  readonly name: string
  readonly data: object
  readonly opts: JobsOptions
}

/** With `asText`, the payload stays a string. PostgreSQL's `jsonb` would reorder its keys, and refuses some characters. */
export function encode (job: Job, reqId: string | undefined, asText: boolean): StoredJob {
  const { id, name, json, attempts, backoff, delay, priority, debounce, maxResultBytes } = job
  const opts: JobsOptions = { jobId: toStoredId(id), attempts, backoff }
  if (delay > 0) opts.delay = delay
  if (priority > 0) opts.priority = priority
  if (debounce !== undefined) opts.deduplication = { id: createHash('sha256').update(debounce.key).digest('base64url'), ttl: debounce.ms, extend: true, replace: true }
  const data = asText ? { v: VERSION, json, reqId, maxResultBytes } : { v: VERSION, payload: fromJson(json), reqId, maxResultBytes }
  return { name, data, opts }
}

export function decode (data: unknown): { payload: unknown, maxResultBytes: number | undefined } {
  const { v, json, payload, maxResultBytes } = Object(data)
  if (v !== VERSION) throw new UnknownFormat(describe(v), VERSION)
  return { payload: json === undefined ? payload : fromJson(json), maxResultBytes }
}

export function reqIdOf (data: unknown): string | undefined {
  return Object(data).reqId
}
