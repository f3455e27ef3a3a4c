import type { QueryResult } from 'pg'
import { onDeadline, type TimeLeft } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'
import { noAnswerWithin, type Statement } from './client'
import type { Connection, Pool } from './pool'
import { MISSING_SCHEMA_CODES } from './schema'
import { prepareSession, type Session } from './session'

const DEADLOCK = '40P01'
const READ_ONLY = '25006'
const CANCELLED = '57014'

/** A pooler's idle connections do not have our settings, so the server may be ending the one that we get. */
const IDLE_SESSION_ENDED = '57P05'

/** After these, a statement has written nothing and may well succeed at once. */
const RETRIED_CODES: ReadonlySet<string | undefined> = new Set([DEADLOCK, READ_ONLY, IDLE_SESSION_ENDED])
const MAX_RETRIES = 2

/** A connection is kept this long after its deadline, for the server to say that it has cancelled the statement. */
const WAIT_FOR_CANCELLATION = 500

/** An error of the server has both. One of the network has no severity. */
type QueryError = Error & { code?: string, severity?: string }

type Send = (connection: Connection) => Promise<QueryResult>

/** Whether the server has cancelled a statement, as it does at the time limit. */
export function wasCancelled (error: unknown): boolean {
  return (error as QueryError).code === CANCELLED
}

/** Runs statements on a prepared schema. Each has a time limit that the server knows, and that fails no other. */
export class Database {
  /** Missing until the server has been reached once. */
  session: Session | undefined
  readonly pool: Pool
  readonly #bullMq: typeof import('bullmq')
  #prepared: Promise<Session> | undefined
  #answeredAt = 0
  /** For each statement that is under way, the function that fails it. */
  readonly #pending = new Set<(error: Error) => void>()

  constructor (bullMq: typeof import('bullmq'), pool: Pool) {
    this.#bullMq = bullMq
    this.pool = pool
  }

  /** After a failure, the next call tries again. */
  prepare (): Promise<Session> {
    this.#prepared ??= this.#prepare().catch((error) => {
      this.forget()
      throw error
    })
    return this.#prepared
  }

  /** Has the next statement look at the schema anew. */
  forget (): void {
    this.#prepared = undefined
  }

  /** Runs a statement for a caller that stops waiting at its own deadline, as a dispatch does. */
  queryBefore (timeLeft: TimeLeft, statement: Statement): Promise<QueryResult> {
    return this.#runUntilClosed(timeLeft, (connection) => connection.runBefore(timeLeft, statement))
  }

  /** Runs one of a worker's statements. It has no deadline, so its time limit starts when it has a connection. */
  query (statement: Statement): Promise<QueryResult> {
    const timeLeft = (): number => limits.statementTimeout + limits.answerTimeout
    return this.#runUntilClosed(timeLeft, (connection) => connection.run(statement))
  }

  /** If nothing at all has been answered for so long, the idle connections are probably dead too. */
  retireIfSilentFor (ms: number): void {
    if (performance.now() - this.#answeredAt >= ms) this.pool.retire()
  }

  close (): void {
    for (const fail of this.#pending) fail(new Error('the connection has been closed'))
    this.pool.close()
  }

  /** pg's pool never answers those who are waiting for a connection when it ends. */
  #runUntilClosed (timeLeft: TimeLeft, send: Send): Promise<QueryResult> {
    return new Promise((resolve, reject) => {
      this.#pending.add(reject)
      this.#runWithRetries(timeLeft, send, MAX_RETRIES)
        .finally(() => this.#pending.delete(reject))
        .then(resolve, reject)
    })
  }

  async #runWithRetries (timeLeft: TimeLeft, send: Send, retries: number): Promise<QueryResult> {
    await this.prepare()
    try {
      return await this.#runOnce(timeLeft, send)
    } catch (error) {
      const { code } = error as QueryError
      if (code === READ_ONLY) this.pool.retire()
      if (MISSING_SCHEMA_CODES.has(code)) this.forget()
      if (retries === 0 || !RETRIED_CODES.has(code)) throw error
      return this.#runWithRetries(timeLeft, send, retries - 1)
    }
  }

  /** The connection stays checked out until the server has answered, so that the pool's size bounds its statements. */
  async #runOnce (timeLeft: TimeLeft, send: Send): Promise<QueryResult> {
    const connection = await this.pool.take()
    if (timeLeft() === 0) {
      connection.release()
      throw new Error('too late')
    }

    const patience = timeLeft() + WAIT_FOR_CANCELLATION
    const stopWatching = onDeadline(patience, () => {
      connection.socket.destroy(noAnswerWithin(patience))
      this.retireIfSilentFor(patience)
    })
    try {
      const result = await send(connection).finally(stopWatching)
      this.#onAnswered(connection)
      return result
    } catch (error) {
      const isReusable = (error as QueryError).severity === 'ERROR' && !connection.isInTransaction
      if (isReusable) this.#onAnswered(connection)
      else this.pool.destroy(connection)
      throw error
    }
  }

  #onAnswered (connection: Connection): void {
    this.#answeredAt = performance.now()
    connection.release()
  }

  async #prepare (): Promise<Session> {
    const connection = await this.pool.take()
    try {
      this.session = await prepareSession(this.#bullMq, connection)
    } catch (error) {
      this.pool.destroy(connection)
      throw error
    }
    connection.release()
    return this.session
  }
}
