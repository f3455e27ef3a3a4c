import type { QueryResult } from 'pg'
import { onDeadline, type TimeLeft } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'
import type { BullMq } from '../bullmq/peers'
import { noAnswerWithin, type Statement } from './client'
import type { CheckedOutClient, Pool } from './pool'
import { prepareDatabase, type DatabaseInfo } from './prepare'
import { MISSING_SCHEMA_CODES } from './schema'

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

type SendStatement = (client: CheckedOutClient) => Promise<QueryResult>

/** Whether the server has cancelled a statement, as it does at the time limit. */
export function wasCancelled (error: unknown): boolean {
  return (error as QueryError).code === CANCELLED
}

/** Runs statements on a prepared schema. The server cancels each at its own time limit, which fails no other. */
export class Database {
  readonly pool: Pool
  readonly #bullMq: BullMq
  #prepared: Promise<DatabaseInfo> | undefined
  #identity: string | undefined
  #lastAnswerAt = 0
  /** For each statement that is under way, the function that fails it. */
  readonly #pending = new Set<(error: Error) => void>()

  constructor (bullMq: BullMq, pool: Pool) {
    this.#bullMq = bullMq
    this.pool = pool
  }

  /** Tells this database from others. It is missing until the server has been reached once. */
  get identity (): string | undefined {
    return this.#identity
  }

  /** Checks the database and migrates it, once. After a failure, the next call tries again. */
  prepare (): Promise<DatabaseInfo> {
    this.#prepared ??= this.#prepare().catch((error) => {
      this.checkSchemaAgain()
      throw error
    })
    return this.#prepared
  }

  /** Has the next statement look at the schema anew. */
  checkSchemaAgain (): void {
    this.#prepared = undefined
  }

  /** Runs a statement for a caller that stops waiting at its own deadline, as a dispatch does. */
  queryBefore (timeLeft: TimeLeft, statement: Statement): Promise<QueryResult> {
    return this.#runUntilClosed(timeLeft, (client) => client.runBefore(timeLeft, statement))
  }

  /** Runs one of a worker's statements. It has no deadline, so its time limit starts when it has a connection. */
  query (statement: Statement): Promise<QueryResult> {
    const timeLeft = (): number => limits.statementTimeout + limits.answerTimeout
    return this.#runUntilClosed(timeLeft, (client) => client.run(statement))
  }

  /** If nothing at all has been answered for so long, the idle connections are probably dead too. */
  retireIfSilentFor (ms: number): void {
    if (performance.now() - this.#lastAnswerAt >= ms) this.pool.retire()
  }

  close (): void {
    for (const fail of this.#pending) fail(new Error('the connection has been closed'))
    this.pool.close()
  }

  /** A close has to fail the statement itself, because pg's pool never answers those who wait for a connection. */
  #runUntilClosed (timeLeft: TimeLeft, send: SendStatement): Promise<QueryResult> {
    return new Promise((resolve, reject) => {
      this.#pending.add(reject)
      this.#runWithRetries(timeLeft, send, MAX_RETRIES).then((result) => {
        this.#pending.delete(reject)
        resolve(result)
      }, (error) => {
        this.#pending.delete(reject)
        reject(error)
      })
    })
  }

  async #runWithRetries (timeLeft: TimeLeft, send: SendStatement, retriesLeft: number): Promise<QueryResult> {
    await this.prepare()
    try {
      return await this.#runOnce(timeLeft, send)
    } catch (error) {
      const { code } = error as QueryError
      if (code === READ_ONLY) this.pool.retire()
      if (MISSING_SCHEMA_CODES.has(code)) this.checkSchemaAgain()
      const shouldRetry = retriesLeft > 0 && RETRIED_CODES.has(code)
      if (!shouldRetry) throw error
      return this.#runWithRetries(timeLeft, send, retriesLeft - 1)
    }
  }

  /** The connection stays checked out until the server has answered, so that the pool's size bounds its statements. */
  async #runOnce (timeLeft: TimeLeft, send: SendStatement): Promise<QueryResult> {
    const client = await this.pool.take()
    if (timeLeft() === 0) {
      client.release()
      throw new Error('too late')
    }

    const maxWait = timeLeft() + WAIT_FOR_CANCELLATION
    const cancelDeadline = onDeadline(maxWait, () => {
      client.socket.destroy(noAnswerWithin(maxWait))
      this.retireIfSilentFor(maxWait)
    })
    try {
      const result = await send(client)
      cancelDeadline()
      this.#onAnswered(client)
      return result
    } catch (error) {
      cancelDeadline()
      const isReusable = (error as QueryError).severity === 'ERROR' && !client.isInTransaction
      if (isReusable) this.#onAnswered(client)
      else this.pool.destroy(client)
      throw error
    }
  }

  #onAnswered (client: CheckedOutClient): void {
    this.#lastAnswerAt = performance.now()
    client.release()
  }

  async #prepare (): Promise<DatabaseInfo> {
    const client = await this.pool.take()
    const info = await prepareDatabase(this.#bullMq, client).catch((error) => {
      this.pool.destroy(client)
      throw error
    })
    client.release()
    this.#identity = info.identity
    return info
  }
}
