import type { KeepJobs } from 'bullmq'
import type { Query } from './client'
import { SCHEMA } from './schema'

const BATCH = 1_000

/** Old jobs go also while few others finish. */
const AGE_INTERVAL = 60_000

/** Finding the edge of `count` reads that many index entries, so it is done once for this share of them. */
const SLACK = 0.1

const EDGE = `SELECT finished_at_ms AS edge FROM ${SCHEMA}.job
  WHERE queue = $1 AND state = $2 ORDER BY finished_at_ms DESC OFFSET $3 LIMIT 1`

const DELETE = `DELETE FROM ${SCHEMA}.job WHERE ctid = ANY (ARRAY (
  SELECT ctid FROM ${SCHEMA}.job WHERE queue = $1 AND state = $2 AND finished_at_ms < $3
  ORDER BY finished_at_ms LIMIT ${BATCH} FOR UPDATE SKIP LOCKED))`

/**
 * Keeps the completed or the failed jobs near their bounds. BullMQ would do that in each job's own
 * transaction, at a cost that grows with `count`, and there it deadlocks with the promotion of delayed jobs.
 */
export class Trimmer {
  readonly #state: string
  readonly #queueName: string
  readonly #query: Query
  readonly #count: number
  readonly #age: number
  /** The jobs that have finished since the edge was last found. At first that is not known. */
  #finished = Infinity
  #nextByAge = 0
  #running: Promise<void> | undefined

  constructor (state: 'completed' | 'failed', keep: KeepJobs, queueName: string, query: Query) {
    const { count = -1, age = -1 } = keep as { count?: number, age?: number }
    this.#state = state
    this.#queueName = queueName
    this.#query = query
    // As for BullMQ, a negative bound is none.
    this.#count = count < 0 ? Infinity : count
    this.#age = age < 0 ? Infinity : age * 1_000
  }

  onFinished (): void {
    this.#finished++
  }

  /** Returns a promise only if it has begun to trim. */
  trimIfDue (): Promise<void> | undefined {
    const isDue = this.#isCountDue || Date.now() >= this.#nextByAge
    if (!isDue || this.#running !== undefined) return undefined
    this.#running = this.#trim().finally(() => { this.#running = undefined })
    return this.#running
  }

  get #isCountDue (): boolean {
    return this.#finished > this.#count * SLACK
  }

  async #trim (): Promise<void> {
    do {
      let before = Math.max(Math.floor(Date.now() - this.#age), 0)
      this.#nextByAge = Date.now() + AGE_INTERVAL
      if (this.#isCountDue) {
        this.#finished = 0
        const { rows } = await this.#query(EDGE, [this.#queueName, this.#state, this.#count - 1])
        before = Math.max(before, Number(rows[0]?.edge ?? 0))
      }
      await this.#deleteFinishedBefore(before)
    } while (this.#isCountDue)
  }

  async #deleteFinishedBefore (time: number): Promise<void> {
    let result
    do {
      result = await this.#query(DELETE, [this.#queueName, this.#state, time])
    } while (result.rowCount === BATCH)
  }
}
