import type { KeepJobs } from 'bullmq'
import type { Backend, FinishedState } from '../bullmq/backend'
import type { Query } from './client'
import { SCHEMA } from './schema'

const DELETE_BATCH_SIZE = 1_000

/** The longest time between two trims, so that old jobs also go while few others finish. */
const TRIM_INTERVAL = 60_000

/** Finding the oldest job to keep reads `count` index entries, so the jobs may first exceed `count` by this share. */
const ALLOWED_EXCESS = 0.1

const FIND_OLDEST_TO_KEEP = `
  SELECT finished_at_ms
  FROM ${SCHEMA}.job
  WHERE queue = $1 AND state = $2
  ORDER BY finished_at_ms DESC
  OFFSET $3
  LIMIT 1`

const DELETE_BATCH = `
  DELETE FROM ${SCHEMA}.job
  WHERE ctid = ANY (ARRAY (
    SELECT ctid
    FROM ${SCHEMA}.job
    WHERE queue = $1 AND state = $2 AND finished_at_ms < $3
    ORDER BY finished_at_ms
    LIMIT ${DELETE_BATCH_SIZE}
    FOR UPDATE SKIP LOCKED
  ))`

/**
 * Deletes the completed or the failed jobs that are too many or too old.
 *
 * BullMQ would do that in each job's own transaction. There it costs more the more jobs are kept,
 * and it deadlocks with the promotion of delayed jobs.
 */
export class Trimmer {
  readonly #backend: Backend
  readonly #query: Query
  readonly #state: FinishedState
  readonly #maxCount: number
  /** In milliseconds. */
  readonly #maxAge: number
  /** At the start, any number of jobs may have finished since some worker last trimmed by count. */
  #finishedSinceTrim = Infinity
  #nextTrimAt = 0
  #isTrimming = false

  constructor (backend: Backend, query: Query, state: FinishedState, keep: KeepJobs) {
    const { count = -1, age = -1 }: { count?: number, age?: number } = keep
    this.#backend = backend
    this.#query = query
    this.#state = state
    // As in BullMQ, a negative number means that there is no limit.
    this.#maxCount = count < 0 ? Infinity : count
    this.#maxAge = age < 0 ? Infinity : age * 1_000
  }

  onFinished (): void {
    this.#finishedSinceTrim++
    this.trimIfDue()
  }

  trimIfDue (): void {
    const isDue = this.#mayHaveTooMany || Date.now() >= this.#nextTrimAt
    if (!isDue || this.#isTrimming) return
    this.#isTrimming = true
    this.#trim()
      .finally(() => { this.#isTrimming = false })
      .catch(this.#backend.onProblem)
  }

  get #mayHaveTooMany (): boolean {
    return this.#finishedSinceTrim > this.#maxCount * ALLOWED_EXCESS
  }

  /** It goes round again if many more jobs have finished meanwhile. */
  async #trim (): Promise<void> {
    do {
      this.#nextTrimAt = Date.now() + TRIM_INTERVAL
      let cutoff = Math.max(Math.floor(Date.now() - this.#maxAge), 0)
      if (this.#mayHaveTooMany) cutoff = Math.max(cutoff, await this.#findCutoffByCount())
      await this.#deleteFinishedBefore(cutoff)
    } while (this.#mayHaveTooMany)
  }

  /** When the oldest job that is to be kept finished, or 0 if there are fewer jobs than may be kept. */
  async #findCutoffByCount (): Promise<number> {
    this.#finishedSinceTrim = 0
    const { rows } = await this.#query(FIND_OLDEST_TO_KEEP, [this.#backend.queueName, this.#state, this.#maxCount - 1])
    return Number(rows[0]?.finished_at_ms ?? 0)
  }

  async #deleteFinishedBefore (cutoff: number): Promise<void> {
    let mayHaveMore = true
    while (mayHaveMore) {
      const { rowCount } = await this.#query(DELETE_BATCH, [this.#backend.queueName, this.#state, cutoff])
      mayHaveMore = rowCount === DELETE_BATCH_SIZE
    }
  }
}
