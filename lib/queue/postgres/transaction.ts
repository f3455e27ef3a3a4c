import type { TransactionQuery } from '../../../types/queue'
import { atMost, isThenable, noop } from '../../support/async'
import { InvalidArgument } from '../../support/errors'
import { QueueUnavailable, UnsupportedBullMq, WrongDatabase } from '../jobs/errors'
import type { Backend, NewJob } from '../bullmq/backend'
import type { Addition, AddStatements } from './add-statement'
import type { Database } from './database'
import { IDENTITY, MISSING_SCHEMA_CODES, SCHEMA } from './schema'
import { isPool, queryOf, type AppTransaction } from '../jobs/transaction-option'

const DIVISION_BY_ZERO = '22012'

/** The libraries' results have no common shape, so the statement itself has to fail in the wrong database. */
const IN_OUR_DATABASE = ` WHERE 1 / coalesce($16::text = ${IDENTITY}, true)::integer = 1`

const NO_PROMISE = "dispatch(): option 'transaction' returned no promise, so the job may not have been written. " +
  'Have the function return the result of its query.'

const NO_QUEUE = "dispatch(): option 'transaction' leads to a database that has no queue, " +
  `for the schema ${SCHEMA} is missing or incomplete there. ` +
  "Point it at the database of the option 'connection', and run migrate(connection) if that is not set up yet."

const POOL_WARNING = "option 'transaction' got a pool, so its job is written at once and is in no transaction. " +
  'Pass the client on which the transaction was begun'

const HIDDEN_ERROR = "the option 'transaction' failed, with an error that is not shown because it holds the payload"

type ServerError = Error & { code: string | undefined }

/** Adds jobs on the app's own connection. That has no time limit, because only the app can end its transaction. */
export class TransactionWriter {
  readonly #backend: Backend
  readonly #database: Database
  readonly #statements: AddStatements
  /** How long a job may wait for the queue's own connection to prepare the schema. */
  readonly #timeout: number
  readonly #firstPrepared: Promise<unknown>
  #hasWarnedOfPool = false

  constructor (backend: Backend, database: Database, statements: AddStatements, timeout: number) {
    this.#backend = backend
    this.#database = database
    this.#statements = statements
    this.#timeout = timeout
    this.#firstPrepared = database.prepare().catch(noop)
  }

  async add (job: NewJob, transaction: AppTransaction): Promise<void> {
    const query = queryOf(transaction)
    if (!this.#hasWarnedOfPool && isPool(transaction)) {
      this.#hasWarnedOfPool = true
      this.#backend.warn(POOL_WARNING)
    }

    // Right after the boot, the schema may still be in the making. Later, the queue's own connection may well be down.
    if (this.#database.session === undefined) await atMost(this.#timeout, this.#firstPrepared)
    const addition = await this.#statements.for([job])
    if (addition === undefined) throw new UnsupportedBullMq('the known statement for adding a job')

    const isConfirmed = await this.#write(query, addition)
    if (!isConfirmed) throw new InvalidArgument(NO_PROMISE)
  }

  /** Resolves to false if there is no promise that could say whether the job was written. */
  async #write (query: TransactionQuery, addition: Addition): Promise<boolean> {
    const identity = this.#database.session?.identity ?? null
    try {
      const writing = query(addition.text + IN_OUR_DATABASE, [...addition.values, identity])
      if (!isThenable(writing)) return false
      await writing
      return true
    } catch (error) {
      throw await this.#explain(withoutValues(error, addition))
    }
  }

  async #explain (cause: ServerError): Promise<Error> {
    const isAnotherDatabase = cause.code === DIVISION_BY_ZERO
    const hasNoQueue = MISSING_SCHEMA_CODES.has(cause.code)
    if (!isAnotherDatabase && !hasNoQueue) return new QueueUnavailable({ cause })

    // It may be our own database after all, whose schema was dropped or made anew, as between two tests.
    this.#database.forget()
    await atMost(this.#timeout, this.#database.prepare().catch(noop))
    return hasNoQueue ? Object.assign(new InvalidArgument(NO_QUEUE), { cause }) : new WrongDatabase({ cause })
  }
}

/** The error and those that it wraps, outermost first. */
function causesOf (error: any, depth = 0): any[] {
  const inner = error?.cause ?? error?.original ?? error?.driverError
  if (inner === undefined || depth === 5) return [error]
  return [error, ...causesOf(inner, depth + 1)]
}

/** Database libraries put the statement's values into their errors, so only the server's own words are kept. */
function withoutValues (error: unknown, { values }: Addition): ServerError {
  const causes = causesOf(error)
  const sqlState = causes.findLast((cause) => /^[\dA-Z]{5}$/.test(cause?.code))?.code
  const innermost = causes.at(-1)
  // knex puts the statement, which ends in this, before the message.
  const message = String(innermost?.message ?? innermost).split('::integer = 1 - ').at(-1)!
  const payload = values[3]!
  const showsValues = message.includes('::text::') || message.includes(payload)
  return Object.assign(new Error(showsValues ? HIDDEN_ERROR : message), { code: sqlState })
}
