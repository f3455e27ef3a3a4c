import { createHash } from 'node:crypto'
import type { Job as BullJob, JobsOptions } from 'bullmq'
import type { JobRecord, JobState } from '../../types/queue'
import { describe } from '../support/validate'
import { Crashed, ForeignJob, UnknownFormat } from './errors'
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
  /** Only a debounced job has one. It is part of `data` too. */
  readonly stamp: DebounceStamp | undefined
}

/** Which of the jobs with one key is the later. */
export interface DebounceStamp {
  readonly key: string
  /** Microseconds since 1970, and never the same twice in one process. */
  readonly at: number
}

let lastStamp = 0

/** With `asText`, the payload stays a string. PostgreSQL's `jsonb` would reorder its keys, and refuses some characters. */
export function encode (job: Job, reqId: string | undefined, asText: boolean): StoredJob {
  const { id, name, json, attempts, backoff, delay, priority, maxResultBytes, options: { timeout } } = job
  const opts: JobsOptions = { jobId: toStoredId(id), attempts, backoff }
  let debounce: DebounceStamp | undefined
  if (delay > 0) opts.delay = delay
  if (priority > 0) opts.priority = priority
  if (job.debounce !== undefined) {
    debounce = { key: createHash('sha256').update(job.debounce.key).digest('base64url'), at: lastStamp = Math.max(Date.now() * 1_000, lastStamp + 1) }
    // Without a `ttl`, the key names this job until it has ended or a later one is added.
    opts.deduplication = { id: debounce.key, replace: true }
  }
  const data = asText ? { v: VERSION, json, reqId, maxResultBytes, timeout, debounce } : { v: VERSION, payload: fromJson(json), reqId, maxResultBytes, timeout, debounce }
  return { name, data, opts, stamp: debounce }
}

export function decode (data: unknown): { payload: unknown, maxResultBytes: number | undefined, timeout: number | undefined } {
  const { v, json, payload, maxResultBytes, timeout } = Object(data)
  if (v === undefined) throw new ForeignJob()
  if (v !== VERSION) throw new UnknownFormat(describe(v), VERSION)
  return { payload: json === undefined ? payload : fromJson(json), maxResultBytes, timeout }
}

/** Of data that we cannot read, all there is. */
export function payloadOf (data: unknown): unknown {
  try {
    return decode(data).payload
  } catch {
    return data
  }
}

export function reqIdOf (data: unknown): string | undefined {
  return Object(data).reqId
}

/** A job that was stored without a stamp has BullMQ's own key and time. */
export function debounceStampOf ({ data, deduplicationId, timestamp, opts }: BullJob): DebounceStamp | undefined {
  return data?.debounce ?? (opts.deduplication?.replace === true ? { key: deduplicationId, at: timestamp * 1_000 } : undefined)
}

export type Progress = Pick<BullJob, 'id' | 'name' | 'attemptsMade' | 'attemptsStarted' | 'stalledCounter' | 'returnvalue' | 'failedReason'>

/** The attempts that ended with their worker. A retry by hand resets BullMQ's count of starts, and not that of stalls. */
export function crashesOf ({ stalledCounter, attemptsStarted, attemptsMade }: Progress, isRunning: boolean): number {
  return Math.max(Math.min(stalledCounter, attemptsStarted - attemptsMade - Number(isRunning)), 0)
}

/** Only the first sentence is compared, because the remedy that follows it differs between releases. */
function isCrashReason (reason: string | undefined, crashes: number): boolean {
  const { message } = new Crashed(crashes)
  const firstSentence = message.slice(0, message.indexOf('.'))
  return reason?.startsWith(firstSentence) === true
}

const states: Record<string, JobState> = { active: 'running', completed: 'completed', failed: 'failed' }

export function recordOf (job: Progress, storedState: string): JobRecord {
  const state = states[storedState] ?? 'waiting'
  const kept: { json?: string, error?: string } = state === 'completed' ? Object(job.returnvalue) : {}
  const crashes = crashesOf(job, state === 'running')
  // To BullMQ, giving up on a job that keeps crashing is one more attempt.
  const isGivenUp = crashes > 0 && isCrashReason(job.failedReason, crashes)
  const attempts = job.attemptsMade + crashes + Number(state === 'running' && job.attemptsStarted > job.attemptsMade) - Number(isGivenUp)
  return { id: fromStoredId(job.id!), name: job.name, state, attempts, result: fromJson(kept.json), error: kept.error ?? job.failedReason ?? undefined }
}
