import type { Job as BullJob } from 'bullmq'
import type { JobRecord, JobState } from '../../../types/queue'
import type { KeptResult } from '../jobs/attempt'
import { Crashed } from '../jobs/errors'
import { fromJson } from '../jobs/json'
import { fromStoredId } from './format'

// Turns what BullMQ knows of a job into the record that users see.
// We count a crash as an attempt. BullMQ calls it a stall, and counts it apart.

/** The members of BullMQ's job that a record is made from. */
type JobProgress = Pick<
  BullJob,
  'id' | 'name' | 'attemptsMade' | 'attemptsStarted' | 'stalledCounter' | 'returnvalue' | 'failedReason'
>

/** The number of attempts that ended because their worker died or lost its lock. */
export function crashesOf (job: JobProgress, state: JobState): number {
  const runningAttempts = state === 'running' ? 1 : 0
  const startsWithoutResult = job.attemptsStarted - job.attemptsMade - runningAttempts
  // A retry by hand resets BullMQ's count of starts, but not its count of stalls.
  return Math.max(Math.min(job.stalledCounter, startsWithoutResult), 0)
}

/** Only the first sentence is compared, because the remedy that follows it differs between releases. */
function isCrashReason (reason: string | undefined, crashes: number): boolean {
  const { message } = new Crashed(crashes)
  const firstSentence = message.slice(0, message.indexOf('.'))
  return reason?.startsWith(firstSentence) === true
}

/** The number of attempts that have begun. */
function attemptsOf (job: JobProgress, state: JobState): number {
  const crashes = crashesOf(job, state)
  let attempts = job.attemptsMade + crashes

  const isInAttempt = state === 'running' && job.attemptsStarted > job.attemptsMade
  if (isInAttempt) attempts++

  // BullMQ counts one more attempt when a worker gives up on a job that keeps crashing.
  const wasGivenUp = crashes > 0 && isCrashReason(job.failedReason, crashes)
  if (wasGivenUp) attempts--
  return attempts
}

/** All of BullMQ's other states are kinds of waiting. */
const STATES: Record<string, JobState> = { active: 'running', completed: 'completed', failed: 'failed' }

export function recordOf (job: JobProgress, storedState: string): JobRecord {
  const state = STATES[storedState] ?? 'waiting'
  const kept: KeptResult | null | undefined = state === 'completed' ? job.returnvalue : undefined
  return {
    id: fromStoredId(job.id!),
    name: job.name,
    state,
    attempts: attemptsOf(job, state),
    result: fromJson(kept?.json),
    error: kept?.error ?? job.failedReason ?? undefined
  }
}
