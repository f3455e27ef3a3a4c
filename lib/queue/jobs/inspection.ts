import type { InspectedJob, JobRecord } from '../../../types/queue'

/** What a store knows of a job beyond its record. Times are on the clock of `Date.now()`. */
export interface JobFacts {
  readonly payload: unknown
  readonly stack: string | undefined
  readonly dispatchedAt: number
  readonly dueAt: number | undefined
  readonly finishedAt: number | undefined
}

/** The answer of `deferQueue.inspect`, which is the same on every store. */
export function toInspectedJob (record: JobRecord, facts: JobFacts): InspectedJob {
  const { payload, stack, dispatchedAt, dueAt, finishedAt } = facts
  // A server leaves a job among the delayed ones until a worker fetches it, however long ago it came due.
  const isDelayed = dueAt !== undefined && dueAt > Date.now()
  return {
    ...record,
    payload,
    stack,
    dispatchedAt: new Date(dispatchedAt),
    dueAt: isDelayed ? new Date(dueAt) : undefined,
    finishedAt: finishedAt === undefined ? undefined : new Date(finishedAt)
  }
}
