import { createHash } from 'node:crypto'
import type { Job as BullJob, JobsOptions } from 'bullmq'
import { describe } from '../../support/validate'
import { ForeignJob, UnknownFormat } from '../jobs/errors'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'

// The stored format: how a job becomes BullMQ's id, data and options, and how it is read back.
//
// Every version that was ever stored has to stay readable. A new version needs a branch in `decode` and a fixture
// in test/fixtures. A new field needs neither, if a worker of an earlier release may ignore it.

const VERSION = 1

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/
const ESCAPED_PREFIX = 'id-'

/** BullMQ takes no colon and no integer as an id, and an id such as `wait` would name one of its own keys. */
export function toStoredId (id: string): string {
  if (UUID.test(id)) return id
  return ESCAPED_PREFIX + id.replace(/[^\w.-]/g, escapeCodeUnit)
}

function escapeCodeUnit (unit: string): string {
  const hex = unit.charCodeAt(0).toString(16)
  return `~${hex.padStart(4, '0')}`
}

export function fromStoredId (id: string): string {
  if (!id.startsWith(ESCAPED_PREFIX)) return id
  const unescape = (_match: string, hex: string): string => String.fromCharCode(parseInt(hex, 16))
  return id.slice(ESCAPED_PREFIX.length).replace(/~([\da-f]{4})/g, unescape)
}

/** A job's `data`. CONTRIBUTING.md describes each field. */
interface JobData {
  readonly v?: unknown
  readonly payload?: unknown
  readonly json?: string | undefined
  readonly reqId?: string | undefined
  readonly maxResultBytes?: number | undefined
  readonly timeout?: number | undefined
  readonly debounce?: DebounceStamp | undefined
}

/** The arguments of BullMQ's `Queue#add`. */
export interface StoredJob {
  readonly name: string
  readonly data: object
  readonly opts: JobsOptions
  /** Only a debounced job has one. It is part of `data` too. */
  readonly stamp: DebounceStamp | undefined
}

/** Puts the jobs with one debounce key in order. */
export interface DebounceStamp {
  /** A hash of the job's name and key. */
  readonly key: string
  /** When the job was dispatched, in microseconds since 1970. It is never the same twice in one process. */
  readonly at: number
}

let lastStampedAt = 0

function newStamp (key: string): DebounceStamp {
  lastStampedAt = Math.max(Date.now() * 1_000, lastStampedAt + 1)
  return { key: createHash('sha256').update(key).digest('base64url'), at: lastStampedAt }
}

/** On PostgreSQL a payload is stored as text, because `jsonb` would reorder its keys and refuse some characters. */
export type PayloadForm = 'value' | 'text'

export function encode (job: Job, reqId: string | undefined, payloadForm: PayloadForm): StoredJob {
  const { id, name, json, attempts, backoff, delay, priority, maxResultBytes } = job
  const { timeout } = job.options
  const stamp = job.debounce && newStamp(job.debounce.key)

  const opts: JobsOptions = { jobId: toStoredId(id), attempts, backoff }
  if (delay > 0) opts.delay = delay
  if (priority > 0) opts.priority = priority
  // Without a `ttl`, the key names this job until it has ended or a later one is added.
  if (stamp !== undefined) opts.deduplication = { id: stamp.key, replace: true }

  const data: JobData = payloadForm === 'text'
    ? { v: VERSION, json, reqId, maxResultBytes, timeout, debounce: stamp }
    : { v: VERSION, payload: fromJson(json), reqId, maxResultBytes, timeout, debounce: stamp }
  return { name, data, opts, stamp }
}

/** Another BullMQ client may have stored anything as the data, even `null`. */
function asJobData (data: unknown): JobData {
  return data ?? {}
}

interface DecodedJob {
  readonly payload: unknown
  readonly maxResultBytes: number | undefined
  readonly timeout: number | undefined
}

/** Throws if the data is not in a format that this release knows. */
export function decode (data: unknown): DecodedJob {
  const { v, json, payload, maxResultBytes, timeout } = asJobData(data)
  if (v === undefined) throw new ForeignJob()
  if (v !== VERSION) throw new UnknownFormat(describe(v), VERSION)
  return { payload: json === undefined ? payload : fromJson(json), maxResultBytes, timeout }
}

/** The payload, or the whole of data that cannot be decoded. */
export function payloadOf (data: unknown): unknown {
  try {
    return decode(data).payload
  } catch {
    return data
  }
}

export function reqIdOf (data: unknown): string | undefined {
  return asJobData(data).reqId
}

export function debounceStampOf (job: BullJob): DebounceStamp | undefined {
  const { debounce } = asJobData(job.data)
  // Another BullMQ client may have put something else in this field.
  const isStamp = typeof debounce?.key === 'string' && typeof debounce.at === 'number'
  if (isStamp) return debounce

  const isDebounced = job.opts.deduplication?.replace === true
  if (!isDebounced) return undefined
  // The stamp is optional in format version 1. Without one, BullMQ's own key and time stand in for it.
  return { key: job.deduplicationId!, at: job.timestamp * 1_000 }
}
