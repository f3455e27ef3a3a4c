import { createHash } from 'node:crypto'
import type { Job as BullJob, JobsOptions } from 'bullmq'
import type { JobRecord, JobState } from '../../../types/queue'
import { describe } from '../../support/validate'
import type { KeptResult } from '../jobs/attempt'
import { Crashed, ForeignJob, UnknownFormat } from '../jobs/errors'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'

// A job as BullMQ stores it. Every version that was ever stored has to stay readable: a new one needs
// a branch in `decode` and a fixture in test/fixtures. A field that an earlier worker may ignore needs neither.

const VERSION = 1

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/
const ESCAPED_PREFIX = 'id-'

/** BullMQ takes no colon and no integer as an id, and an id such as `wait` would name one of its own keys. */
export function toStoredId (id: string): string {
  if (UUID.test(id)) return id
  const escape = (unit: string): string => `~${unit.charCodeAt(0).toString(16).padStart(4, '0')}`
  return ESCAPED_PREFIX + id.replace(/[^\w.-]/g, escape)
}

export function fromStoredId (id: string): string {
  if (!id.startsWith(ESCAPED_PREFIX)) return id
  const unescape = (_match: string, hex: string): string => String.fromCharCode(parseInt(hex, 16))
  return id.slice(ESCAPED_PREFIX.length).replace(/~([\da-f]{4})/g, unescape)
}

/** A job's `data`. CONTRIBUTING.md describes each field. */
interface Data {
  readonly v?: unknown
  readonly payload?: unknown
  readonly json?: string | undefined
  readonly reqId?: string | undefined
  readonly maxResultBytes?: number | undefined
  readonly timeout?: number | undefined
  readonly debounce?: DebounceStamp | undefined
}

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

/** With `asText` the payload stays a string, because `jsonb` would reorder its keys and refuse some characters. */
export function encode (job: Job, reqId: string | undefined, asText: boolean): StoredJob {
  const { id, name, json, attempts, backoff, delay, priority, maxResultBytes } = job
  const { timeout } = job.options
  const stamp = job.debounce && newStamp(job.debounce.key)

  const opts: JobsOptions = { jobId: toStoredId(id), attempts, backoff }
  if (delay > 0) opts.delay = delay
  if (priority > 0) opts.priority = priority
  // Without a `ttl`, the key names this job until it has ended or a later one is added.
  if (stamp !== undefined) opts.deduplication = { id: stamp.key, replace: true }

  const data: Data = asText
    ? { v: VERSION, json, reqId, maxResultBytes, timeout, debounce: stamp }
    : { v: VERSION, payload: fromJson(json), reqId, maxResultBytes, timeout, debounce: stamp }
  return { name, data, opts, stamp }
}

/** Another BullMQ client may have stored anything as the data, even `null`. */
function fieldsOf (data: unknown): Data {
  return data ?? {}
}

interface Decoded {
  readonly payload: unknown
  readonly maxResultBytes: number | undefined
  readonly timeout: number | undefined
}

/** Throws if the data is not in a format that this release knows. */
export function decode (data: unknown): Decoded {
  const { v, json, payload, maxResultBytes, timeout } = fieldsOf(data)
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
  return fieldsOf(data).reqId
}

export function debounceStampOf (job: BullJob): DebounceStamp | undefined {
  const { debounce } = fieldsOf(job.data)
  if (debounce !== undefined) return debounce
  if (job.opts.deduplication?.replace !== true) return undefined
  // Early releases stored no stamp, so BullMQ's own key and time stand in for it.
  return { key: job.deduplicationId!, at: job.timestamp * 1_000 }
}

/** The members of BullMQ's job that a record is made from. */
export type Progress = Pick<
  BullJob,
  'id' | 'name' | 'attemptsMade' | 'attemptsStarted' | 'stalledCounter' | 'returnvalue' | 'failedReason'
>

/** The number of attempts that ended because their worker died or lost its lock. */
export function crashesOf ({ stalledCounter, attemptsStarted, attemptsMade }: Progress, isRunning: boolean): number {
  const startsWithoutResult = attemptsStarted - attemptsMade - (isRunning ? 1 : 0)
  // A retry by hand resets BullMQ's count of starts, but not its count of stalls.
  return Math.max(Math.min(stalledCounter, startsWithoutResult), 0)
}

/** Only the first sentence is compared, because the remedy that follows it differs between releases. */
function isCrashReason (reason: string | undefined, crashes: number): boolean {
  const { message } = new Crashed(crashes)
  const firstSentence = message.slice(0, message.indexOf('.'))
  return reason?.startsWith(firstSentence) === true
}

/** The number of attempts that have begun. */
function attemptsOf (job: Progress, isRunning: boolean): number {
  const crashes = crashesOf(job, isRunning)
  let attempts = job.attemptsMade + crashes
  if (isRunning && job.attemptsStarted > job.attemptsMade) attempts++
  // BullMQ counts one more attempt when a worker gives up on a job that keeps crashing.
  if (crashes > 0 && isCrashReason(job.failedReason, crashes)) attempts--
  return attempts
}

/** All of BullMQ's other states are kinds of waiting. */
const STATES: Record<string, JobState> = { active: 'running', completed: 'completed', failed: 'failed' }

export function recordOf (job: Progress, storedState: string): JobRecord {
  const state = STATES[storedState] ?? 'waiting'
  const kept: KeptResult | null | undefined = state === 'completed' ? job.returnvalue : undefined
  return {
    id: fromStoredId(job.id!),
    name: job.name,
    state,
    attempts: attemptsOf(job, state === 'running'),
    result: fromJson(kept?.json),
    error: kept?.error ?? job.failedReason ?? undefined
  }
}
