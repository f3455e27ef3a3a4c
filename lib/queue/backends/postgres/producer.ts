import type { Queue, Telemetry } from 'bullmq'
import type { JobRecord, JobState } from '../../../../types/queue'
import type { TimeLeft } from '../../deadline'
import { recordOf } from '../../format'
import type { Page } from '../../stores/store'
import { addOne, type Backend, type NewJob, type Producer } from '../backend'
import { openQueue } from './adapter'
import { AddStatements } from './add-statement'
import { noAnswerWithin, type Query } from './client'
import { wasCancelled, type Database } from './database'
import { SCHEMA } from './schema'
import { TransactionWriter } from './transaction'
import type { AppTransaction } from './transaction-option'

// A mark is a row of BullMQ's table for deduplication, which has just the columns for one.

const READ_MARK = `SELECT job_id AS mark FROM ${SCHEMA}.dedup WHERE queue = $1 AND dedup_id = $2`

/** The lock waits for a dispatch that is replacing a job, so that a worker does not begin the one that it removes. */
const READ_LATEST_DEBOUNCED = `SELECT job_id FROM ${SCHEMA}.dedup WHERE queue = $1 AND dedup_id = $2 FOR SHARE`

const SWAP_MARK = `WITH expired AS (DELETE FROM ${SCHEMA}.dedup WHERE ctid = ANY (ARRAY (
    SELECT ctid FROM ${SCHEMA}.dedup WHERE queue = $1 AND dedup_id <> $2 AND expire_at_ms < $6 LIMIT 10 FOR UPDATE SKIP LOCKED)))
  INSERT INTO ${SCHEMA}.dedup AS kept (queue, dedup_id, job_id, expire_at_ms) VALUES ($1, $2, $4, $5)
  ON CONFLICT (queue, dedup_id) DO UPDATE SET job_id = $4, expire_at_ms = $5 WHERE kept.job_id = $3`

const storedStates: Record<JobState, string[]> = { waiting: ['waiting', 'delayed', 'waiting-children'], running: ['active'], completed: ['completed'], failed: ['failed'] }

const NEWEST_FIRST = 'coalesce(finished_at_ms, added_at_ms) DESC, seq DESC'

const LIST = `SELECT id, name, state, attempts_made AS "attemptsMade", attempts_started AS "attemptsStarted", stalled_count AS "stalledCounter",
    return_value AS returnvalue, failed_reason AS "failedReason"
  FROM ${SCHEMA}.job WHERE ctid = ANY (ARRAY (SELECT ctid FROM ${SCHEMA}.job WHERE queue = $1 AND state = ANY ($2) ORDER BY ${NEWEST_FIRST} LIMIT $3 OFFSET $4))
  ORDER BY ${NEWEST_FIRST}`

/**
 * BullMQ's own would remove a job that has just finished, too.
 * A debounced job's key goes with it, because its id is free again. A dispatch that has locked the key will take it.
 */
const CANCEL = `WITH
  cancelled AS (
    DELETE FROM ${SCHEMA}.job WHERE queue = $1 AND id = $2 AND state IN ('waiting', 'delayed') RETURNING dedup_id),
  freed AS (
    DELETE FROM ${SCHEMA}.dedup WHERE ctid = ANY (ARRAY (
      SELECT ctid FROM ${SCHEMA}.dedup
      WHERE queue = $1 AND dedup_id = (SELECT dedup_id FROM cancelled) AND job_id = $2 FOR UPDATE SKIP LOCKED)))
  SELECT FROM cancelled`

/** BullMQ's own would remove a job that has just been retried, too. */
const REMOVE = `DELETE FROM ${SCHEMA}.job WHERE queue = $1 AND id = $2 AND state IN ('completed', 'failed')`

const READ_DUE_TIME = `SELECT process_at_ms FROM ${SCHEMA}.job WHERE queue = $1 AND id = $2 AND state = 'delayed'`

export class PostgresProducer implements Producer {
  readonly width: number
  readonly #backend: Backend
  readonly #database: Database
  readonly #limit: number
  readonly #telemetry: Telemetry | undefined
  /** Each call has a queue of its own, so that BullMQ's statements get the deadline of that call. */
  readonly #queries = new WeakMap<Queue, Query>()
  readonly #statements: AddStatements
  readonly #transactionWriter: TransactionWriter

  constructor (backend: Backend, database: Database, width: number, limit: number, telemetry: Telemetry | undefined) {
    this.width = width
    this.#backend = backend
    this.#database = database
    this.#limit = limit
    this.#telemetry = telemetry
    this.#statements = new AddStatements(backend, telemetry)
    this.#transactionWriter = new TransactionWriter(backend, database, this.#statements, limit)
    database.prepare().catch(backend.onProblem)
  }

  async use<Result> (fn: (queue: Queue) => Promise<Result>, timeLeft: TimeLeft): Promise<Result> {
    await this.#database.prepare().catch((error) => {
      this.#backend.onProblem(error)
      throw error
    })
    const result = await fn(this.#openQueue(timeLeft))
    this.#backend.onConnected()
    return result
  }

  /** BullMQ's `addBulk` needs the right to make a temporary table, and a pool would mix up statements that run at once. */
  async add (queue: Queue, jobs: NewJob[]): Promise<unknown> {
    const together = jobs.length > 1 ? await this.#statements.for(jobs) : undefined
    if (together !== undefined) return this.#query(queue, together.text, together.values)
    for (const job of jobs) await addOne(queue, job)
  }

  addThrough (job: NewJob, transaction: AppTransaction): Promise<unknown> {
    return this.#transactionWriter.add(job, transaction)
  }

  async list (queue: Queue, { states, limit, offset }: Page): Promise<JobRecord[]> {
    const { rows } = await this.#query(queue, LIST, [this.#backend.queueName, states.flatMap((state) => storedStates[state]), limit, offset])
    return rows.map((row) => recordOf(row, row.state))
  }

  async cancel (queue: Queue, id: string): Promise<boolean> {
    return (await this.#query(queue, CANCEL, [this.#backend.queueName, id])).rowCount === 1
  }

  async remove (queue: Queue, id: string): Promise<boolean> {
    const { rowCount } = await this.#query(queue, REMOVE, [this.#backend.queueName, id])
    return rowCount === 1
  }

  async dueTimeOf (queue: Queue, id: string): Promise<number | undefined> {
    const { rows: [job] } = await this.#query(queue, READ_DUE_TIME, [this.#backend.queueName, id])
    return job === undefined ? undefined : Number(job.process_at_ms)
  }

  async readLatestDebounced (queue: Queue, key: string): Promise<string | undefined> {
    const { rows: [latest] } = await this.#query(queue, READ_LATEST_DEBOUNCED, [this.#backend.queueName, key])
    return latest?.job_id
  }

  async readMark (queue: Queue, key: string): Promise<string | undefined> {
    return (await this.#query(queue, READ_MARK, [this.#backend.queueName, key])).rows[0]?.mark
  }

  async swapMark (queue: Queue, key: string, from: string | undefined, to: string, ms: number): Promise<boolean> {
    return (await this.#query(queue, SWAP_MARK, [this.#backend.queueName, key, from ?? null, to, Date.now() + ms, Date.now()])).rowCount === 1
  }

  /** Statements that are under way go on, because each has a deadline of its own. */
  reset (): void {
    this.#database.retireIfSilentFor(this.#limit)
  }

  async close (): Promise<void> {}

  #openQueue (timeLeft: TimeLeft): Queue {
    const query: Query = (text, values) => this.#database.queryBefore(timeLeft, { text, values }).catch((error) => {
      // The server gives up just before the caller would, and it is the same failure.
      throw wasCancelled(error) ? Object.assign(noAnswerWithin(this.#limit), { code: error.code }) : error
    })
    const queue = openQueue(this.#backend, query, this.#telemetry)
    this.#queries.set(queue, query)
    return queue
  }

  #query (queue: Queue, text: string, values: unknown[]): ReturnType<Query> {
    return this.#queries.get(queue)!(text, values)
  }
}
