import type { Queue, Telemetry } from 'bullmq'
import type { JobRecord, JobState } from '../../../types/queue'
import type { Backend } from '../bullmq/backend'
import type { TimeLeft } from '../bullmq/deadline'
import { addOne, type NewJob, type Producer } from '../bullmq/producer'
import { recordOf } from '../bullmq/record'
import type { Page } from '../jobs/store'
import type { AppTransaction } from '../jobs/transaction-option'
import { createQueue } from './adapter'
import { AddStatementBuilder } from './add-statement'
import { noAnswerWithin, type Query } from './client'
import { wasCancelled, type Database } from './database'
import * as sql from './producer-sql'
import { TransactionWriter } from './transaction'

const STORED_STATES: Record<JobState, string[]> = {
  waiting: ['waiting', 'delayed', 'waiting-children'],
  running: ['active'],
  completed: ['completed'],
  failed: ['failed']
}

/** Stores jobs on PostgreSQL, and reads and changes those that are stored. */
export class PostgresProducer implements Producer {
  readonly concurrency: number
  readonly #backend: Backend
  readonly #database: Database
  readonly #enqueueTimeout: number
  readonly #telemetry: Telemetry | undefined
  /** Each call of `use` has a queue of its own, whose statements go through a function that knows its deadline. */
  readonly #queries = new WeakMap<Queue, Query>()
  readonly #statementBuilder: AddStatementBuilder
  readonly #transactionWriter: TransactionWriter

  constructor (
    backend: Backend,
    database: Database,
    poolSize: number,
    enqueueTimeout: number,
    telemetry: Telemetry | undefined
  ) {
    this.concurrency = poolSize
    this.#backend = backend
    this.#database = database
    this.#enqueueTimeout = enqueueTimeout
    this.#telemetry = telemetry
    this.#statementBuilder = new AddStatementBuilder(backend, telemetry)
    this.#transactionWriter = new TransactionWriter(backend, database, this.#statementBuilder, enqueueTimeout)
    database.prepare().catch(backend.onProblem)
  }

  async use<Result> (fn: (queue: Queue) => Promise<Result>, timeLeft: TimeLeft): Promise<Result> {
    await this.#database.prepare().catch((error) => {
      this.#backend.onProblem(error)
      throw error
    })
    const result = await fn(this.#queueWithDeadline(timeLeft))
    this.#backend.onConnected()
    return result
  }

  /** BullMQ's `addBulk` needs the right to make a temporary table, so several jobs go in a statement of our own. */
  async add (queue: Queue, jobs: NewJob[]): Promise<unknown> {
    const statement = jobs.length > 1 ? await this.#statementBuilder.build(jobs) : undefined
    if (statement !== undefined) return this.#queries.get(queue)!(statement.text, statement.values)
    for (const job of jobs) await addOne(queue, job)
  }

  addInTransaction (job: NewJob, transaction: AppTransaction): Promise<unknown> {
    return this.#transactionWriter.add(job, transaction)
  }

  async list (queue: Queue, { states, limit, offset }: Page): Promise<JobRecord[]> {
    const storedStates = states.flatMap((state) => STORED_STATES[state])
    const { rows } = await this.#query(queue, sql.LIST, [storedStates, limit, offset])
    return rows.map((row) => recordOf(row, row.state))
  }

  async cancel (queue: Queue, id: string): Promise<boolean> {
    const { rowCount } = await this.#query(queue, sql.CANCEL, [id])
    return rowCount === 1
  }

  async remove (queue: Queue, id: string): Promise<boolean> {
    const { rowCount } = await this.#query(queue, sql.REMOVE, [id])
    return rowCount === 1
  }

  async dueTimeOf (queue: Queue, id: string): Promise<number | undefined> {
    const { rows: [job] } = await this.#query(queue, sql.READ_DUE_TIME, [id])
    return job === undefined ? undefined : Number(job.process_at_ms)
  }

  async readLatestDebounced (queue: Queue, key: string): Promise<string | undefined> {
    const { rows: [latest] } = await this.#query(queue, sql.READ_LATEST_DEBOUNCED, [key])
    return latest?.job_id
  }

  async readMark (queue: Queue, key: string): Promise<string | undefined> {
    const { rows: [kept] } = await this.#query(queue, sql.READ_MARK, [key])
    return kept?.mark
  }

  async swapMark (queue: Queue, key: string, from: string | undefined, to: string, ms: number): Promise<boolean> {
    const now = Date.now()
    const { rowCount } = await this.#query(queue, sql.SWAP_MARK, [key, from ?? null, to, now + ms, now])
    return rowCount === 1
  }

  /** Statements that are under way go on, because each has a deadline of its own. */
  onTimeout (): void {
    this.#database.retireIfSilentFor(this.#enqueueTimeout)
  }

  /** The backend closes the pool. */
  async close (): Promise<void> {}

  #queueWithDeadline (timeLeft: TimeLeft): Queue {
    const query: Query = (text, values) => this.#database.queryBefore(timeLeft, { text, values }).catch((error) => {
      // The server gives up just before the caller would, and it is the same failure.
      if (wasCancelled(error)) throw Object.assign(noAnswerWithin(this.#enqueueTimeout), { code: error.code })
      throw error
    })
    const queue = createQueue(this.#backend, query, this.#telemetry)
    this.#queries.set(queue, query)
    return queue
  }

  /** Runs one of our own statements, with the queue's name as its first value. */
  #query (queue: Queue, text: string, values: unknown[]): ReturnType<Query> {
    return this.#queries.get(queue)!(text, [this.#backend.queueName, ...values])
  }
}
