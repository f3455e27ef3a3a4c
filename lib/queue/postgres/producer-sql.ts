import { SCHEMA } from './schema'

// The producer's statements for what BullMQ has no function for. In each, $1 is the name of the queue.

/** $2 is the mark's key. A mark is kept in BullMQ's table for deduplication, which has just the columns for one. */
export const READ_MARK = `
  SELECT job_id AS mark
  FROM ${SCHEMA}.dedup
  WHERE queue = $1 AND dedup_id = $2`

/**
 * $2 is the debounce key.
 * The lock waits for a dispatch that is replacing a job, so that a worker does not begin the job that is being removed.
 */
export const READ_LATEST_DEBOUNCED = `
  SELECT job_id
  FROM ${SCHEMA}.dedup
  WHERE queue = $1 AND dedup_id = $2
  FOR SHARE`

/**
 * Changes the mark $2 from the text $3 to the text $4, which expires at $5.
 * It also removes a few marks that have expired by the time $6, since nothing else does.
 */
export const SWAP_MARK = `
  WITH expired AS (
    DELETE FROM ${SCHEMA}.dedup
    WHERE ctid = ANY (ARRAY (
      SELECT ctid
      FROM ${SCHEMA}.dedup
      WHERE queue = $1 AND dedup_id <> $2 AND expire_at_ms < $6
      LIMIT 10
      FOR UPDATE SKIP LOCKED
    ))
  )
  INSERT INTO ${SCHEMA}.dedup AS kept (queue, dedup_id, job_id, expire_at_ms)
  VALUES ($1, $2, $4, $5)
  ON CONFLICT (queue, dedup_id) DO UPDATE
  SET job_id = $4, expire_at_ms = $5
  WHERE kept.job_id = $3`

const NEWEST_FIRST = 'coalesce(finished_at_ms, added_at_ms) DESC, seq DESC'

/** A page of the jobs in the states $2. The columns are named like the members of BullMQ's `Job`. */
export const LIST = `
  SELECT
    id,
    name,
    state,
    attempts_made AS "attemptsMade",
    attempts_started AS "attemptsStarted",
    stalled_count AS "stalledCounter",
    return_value AS returnvalue,
    failed_reason AS "failedReason"
  FROM ${SCHEMA}.job
  WHERE ctid = ANY (ARRAY (
    SELECT ctid
    FROM ${SCHEMA}.job
    WHERE queue = $1 AND state = ANY ($2)
    ORDER BY ${NEWEST_FIRST}
    LIMIT $3
    OFFSET $4
  ))
  ORDER BY ${NEWEST_FIRST}`

/**
 * Removes the job $2 if it waits. BullMQ's own removal would also take a job that has just finished.
 * A debounced job's key goes with it, because its id is free again. A key that a dispatch has locked is left to that.
 */
export const CANCEL = `
  WITH cancelled AS (
    DELETE FROM ${SCHEMA}.job
    WHERE queue = $1 AND id = $2 AND state IN ('waiting', 'delayed')
    RETURNING dedup_id
  ), freed AS (
    DELETE FROM ${SCHEMA}.dedup
    WHERE ctid = ANY (ARRAY (
      SELECT ctid
      FROM ${SCHEMA}.dedup
      WHERE queue = $1 AND dedup_id = (SELECT dedup_id FROM cancelled) AND job_id = $2
      FOR UPDATE SKIP LOCKED
    ))
  )
  SELECT FROM cancelled`

/** Removes the job $2 if it has finished. BullMQ's own removal would also take a job that has just been retried. */
export const REMOVE = `
  DELETE FROM ${SCHEMA}.job
  WHERE queue = $1 AND id = $2 AND state IN ('completed', 'failed')`

export const READ_DUE_TIME = `
  SELECT process_at_ms
  FROM ${SCHEMA}.job
  WHERE queue = $1 AND id = $2 AND state = 'delayed'`
