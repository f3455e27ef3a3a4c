import type { Backend } from '../bullmq/backend'
import { limits } from '../bullmq/limits'
import type { Query } from './client'
import { wasCancelled } from './database'
import { SCHEMA } from './schema'

const FIRST_BATCH_SIZE = 25
const MAX_BATCH_SIZE = 1_000

/** A batch is meant to take this share of the time limit, however slow the server is. */
const SHARE_OF_LIMIT = 0.2

/** Those of BullMQ's statements that fetch a job, alone or together with the result of the last one. */
const FETCHES = /FROM (move_to_active|move_to_\w+_fetch)\(/

const PROMOTE_BATCH = `
  SELECT ${SCHEMA}.promote($1, id)
  FROM (
    SELECT id
    FROM ${SCHEMA}.job
    WHERE queue = $1 AND state = 'delayed' AND process_at_ms <= $2
    ORDER BY process_at_ms
    LIMIT $3
    FOR UPDATE
  ) AS due`

const WARNING = 'many delayed jobs have come due at once, so the worker promotes them in batches'

/**
 * Gets a worker past a great many delayed jobs that come due at once.
 *
 * BullMQ's fetch first promotes every due job to `waiting`. If that outlasts the time limit, it is rolled back,
 * and would be each time. So after a fetch has been cancelled, the due jobs are promoted in batches before the next.
 */
export class DueJobPromoter {
  readonly #backend: Backend
  readonly #query: Query
  /** Whether a fetch has been cancelled, and the due jobs have not all been promoted since. */
  #mustPromoteFirst = false
  #promoting: Promise<void> | undefined

  constructor (backend: Backend, query: Query) {
    this.#backend = backend
    this.#query = query
  }

  /** Runs any of BullMQ's statements. Those that do not fetch, such as the renewal of a lock, never wait. */
  async run (text: string, values: readonly unknown[] | undefined): ReturnType<Query> {
    if (this.#mustPromoteFirst && FETCHES.test(text)) {
      this.#promoting ??= this.#promoteDueJobs().finally(() => { this.#promoting = undefined })
      await this.#promoting
    }
    try {
      return await this.#query(text, values)
    } catch (error) {
      if (wasCancelled(error) && FETCHES.test(text)) this.#mustPromoteFirst = true
      throw error
    }
  }

  /** After a failure the backlog stays suspected, because a fetch would block the other workers' batches. */
  async #promoteDueJobs (): Promise<void> {
    let size = FIRST_BATCH_SIZE
    let hasWarned = false
    while (true) {
      const startedAt = performance.now()
      const { rowCount } = await this.#query(PROMOTE_BATCH, [this.#backend.queueName, Date.now(), size])
      if (rowCount !== size) break

      if (!hasWarned) this.#backend.warn(WARNING)
      hasWarned = true
      size = nextBatchSize(size, performance.now() - startedAt)
    }
    this.#mustPromoteFirst = false
  }
}

function nextBatchSize (lastSize: number, lastDuration: number): number {
  const sizeThatFits = Math.ceil(lastSize * limits.statementTimeout * SHARE_OF_LIMIT / lastDuration)
  return Math.min(sizeThatFits, 2 * lastSize, MAX_BATCH_SIZE)
}
