import type { QueryResult } from 'pg'
import { within } from '../../deadline'
import type { Connection, Pool } from './pool'
import { prepareSession, SCHEMA, type Session } from './schema'

const DEADLOCK = '40P01'
const READ_ONLY = '25006'

/** The schema, a table or a function is gone, as after a restore. */
const MISSING = ['3F000', '42P01', '42883']

/** These have written nothing, and may well succeed at once. */
const MAX_RETRIES = 2

interface Statement {
  readonly text: string
  readonly values?: readonly unknown[] | undefined
  /** BullMQ's statements do not name their schema. */
  readonly needsSchema?: boolean
}

/** Runs statements on a prepared schema, with or without a pooler, each within a time limit that fails no other. */
export class Database {
  /** Missing until the server has been reached once. */
  session: Session | undefined
  readonly pool: Pool
  readonly #bullMq: typeof import('bullmq')
  #prepared: Promise<Session> | undefined
  #answers = 0
  /** Fails a statement that is under way. */
  readonly #pending = new Set<(error: Error) => void>()

  constructor (bullMq: typeof import('bullmq'), pool: Pool) {
    this.#bullMq = bullMq
    this.pool = pool
  }

  /** After a failure, the next call tries again. */
  prepare (): Promise<Session> {
    return (this.#prepared ??= this.#prepare().catch((error) => {
      this.#prepared = undefined
      throw error
    }))
  }

  /** Has the next statement look at the schema and the kind of connection anew. */
  forget (): void {
    this.#prepared = undefined
  }

  query (statement: Statement, limit: number): Promise<QueryResult> {
    const answersBefore = this.#answers
    let connection: Connection | undefined
    let fail!: (error: Error) => void

    const onLate = (): Error => {
      connection?.socket.destroy()
      // If nothing at all was answered meanwhile, the idle connections are probably dead too.
      if (connection !== undefined && this.#answers === answersBefore) this.pool.retire()
      return new Error(`PostgreSQL did not answer within ${limit} ms`)
    }

    const attempt = async (isLate: () => boolean, retries: number): Promise<QueryResult> => {
      const { isPooled } = await this.prepare()
      const taken = connection = await this.pool.take()
      let isSound = true
      try {
        if (isLate()) throw new Error('too late') // nothing is sent for a request that has had its 503
        const result = await run(taken, statement, isPooled)
        this.#answers++
        return result
      } catch (error) {
        const { code, severity } = error as { code: string, severity?: string }
        isSound = severity === 'ERROR' && !isPooled
        if (code === READ_ONLY) this.pool.retire()
        if (MISSING.includes(code)) this.forget()
        if (retries === 0 || (code !== DEADLOCK && code !== READ_ONLY)) throw error
      } finally {
        connection = undefined
        if (isSound) taken.release()
        else this.pool.destroy(taken)
      }
      return attempt(isLate, retries - 1)
    }

    return within(limit, onLate, (isLate) => new Promise<QueryResult>((resolve, reject) => {
      this.#pending.add(fail = reject)
      attempt(isLate, MAX_RETRIES).then(resolve, reject)
    }).finally(() => this.#pending.delete(fail)))
  }

  close (): void {
    for (const fail of this.#pending) fail(new Error('the connection has been closed'))
    this.pool.close()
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

/** Behind a pooler, a setting that outlasted its transaction would reach the pooler's other clients. */
async function run (connection: Connection, { text, values, needsSchema }: Statement, isPooled: boolean): Promise<QueryResult> {
  if (!isPooled || needsSchema !== true) return connection.query(text, values as unknown[])
  await connection.query(`BEGIN; SET LOCAL search_path = ${SCHEMA}`)
  const result = await connection.query(text, values as unknown[])
  await connection.query('COMMIT')
  return result
}
