import type { TransactionQuery } from '../../../types/queue'
import { atMost, isThenable, noop } from '../../support/async'
import { InvalidArgument } from '../../support/errors'
import type { Backend } from '../bullmq/backend'
import type { NewJob } from '../bullmq/producer'
import { QueueUnavailable, UnsupportedBullMq, WrongDatabase } from '../jobs/errors'
import { isPool, queryOf, type AppTransaction } from '../jobs/transaction-option'
import type { AddStatement, AddStatementBuilder } from './add-statement'
import type { Database } from './database'
import { IDENTITY, MISSING_SCHEMA_CODES, SCHEMA } from './schema'

const DIVISION_BY_ZERO = '22012'

/**
 * Makes the statement divide by zero unless $16 is the identity of its database, or null.
 * It has to fail by itself, because the results of the database libraries have no common shape that we could read.
 */
const IN_OUR_DATABASE = ` WHERE 1 / coalesce($16::text = ${IDENTITY}, true)::integer = 1`

const NO_PROMISE = "dispatch(): option 'transaction' returned no promise, so the job may not have been written. " +
  'Have the function return the result of its query.'

const NO_QUEUE = "dispatch(): option 'transaction' leads to a database that has no queue, " +
  `for the schema ${SCHEMA} is missing or incomplete there. ` +
  "Point it at the database of the option 'connection', and run migrate(connection) if that is not set up yet."

const POOL_WARNING = "option 'transaction' got a pool, so its job is written at once and is in no transaction. " +
  'Pass the client on which the transaction was begun'

const HIDDEN_ERROR = "the option 'transaction' failed, with an error that is not shown because it holds the payload"

/** knex puts the statement before the server's message. This is how the statement ends there. */
const END_OF_STATEMENT = '::integer = 1 - '

/** Errors may wrap each other in a circle. */
const MAX_WRAPPINGS = 5

type ServerError = Error & { code: string | undefined }

/** Adds jobs on the app's own connection. There is no time limit, because only the app can end its transaction. */
export class TransactionWriter {
  readonly #backend: Backend
  readonly #database: Database
  readonly #statementBuilder: AddStatementBuilder
  /** How long a job may wait for the queue's own connection to prepare the schema. */
  readonly #timeout: number
  readonly #firstPrepared: Promise<unknown>
  #hasWarnedOfPool = false

  constructor (backend: Backend, database: Database, statementBuilder: AddStatementBuilder, timeout: number) {
    this.#backend = backend
    this.#database = database
    this.#statementBuilder = statementBuilder
    this.#timeout = timeout
    this.#firstPrepared = database.prepare().catch(noop)
  }

  async add (job: NewJob, transaction: AppTransaction): Promise<void> {
    const query = queryOf(transaction)
    if (!this.#hasWarnedOfPool && isPool(transaction)) {
      this.#hasWarnedOfPool = true
      this.#backend.warn(POOL_WARNING)
    }

    // Right after the boot, the schema may not exist yet. Later, the job needs none of the queue's own connections.
    const wasEverPrepared = this.#database.identity !== undefined
    if (!wasEverPrepared) await atMost(this.#timeout, this.#firstPrepared)
    const statement = await this.#statementBuilder.build([job])
    if (statement === undefined) throw new UnsupportedBullMq('the known statement for adding a job')

    const isConfirmed = await this.#write(query, statement)
    if (!isConfirmed) throw new InvalidArgument(NO_PROMISE)
  }

  /** Resolves to false if there is no promise that could say whether the job was written. */
  async #write (query: TransactionQuery, statement: AddStatement): Promise<boolean> {
    const identity = this.#database.identity ?? null
    try {
      const writing = query(statement.text + IN_OUR_DATABASE, [...statement.values, identity])
      if (!isThenable(writing)) return false
      await writing
      return true
    } catch (error) {
      throw await this.#explain(withoutValues(error, statement))
    }
  }

  async #explain (cause: ServerError): Promise<Error> {
    const isAnotherDatabase = cause.code === DIVISION_BY_ZERO
    const hasNoQueue = MISSING_SCHEMA_CODES.has(cause.code)
    if (!isAnotherDatabase && !hasNoQueue) return new QueueUnavailable({ cause })

    // It may be our own database after all, whose schema was dropped or made anew, as between two tests.
    this.#database.checkSchemaAgain()
    await atMost(this.#timeout, this.#database.prepare().catch(noop))
    if (hasNoQueue) return Object.assign(new InvalidArgument(NO_QUEUE), { cause })
    return new WrongDatabase({ cause })
  }
}

/** The error and those that it wraps, outermost first. */
function unwrapError (error: any, depth = 0): any[] {
  const inner = error?.cause ?? error?.original ?? error?.driverError
  if (inner === undefined || depth === MAX_WRAPPINGS) return [error]
  return [error, ...unwrapError(inner, depth + 1)]
}

/** Database libraries put the statement's values into their errors, so only the server's own words are kept. */
function withoutValues (error: unknown, { values }: AddStatement): ServerError {
  const causes = unwrapError(error)
  const sqlState = causes.findLast((cause) => /^[\dA-Z]{5}$/.test(cause?.code))?.code
  const innermost = causes.at(-1)
  const message = String(innermost?.message ?? innermost).split(END_OF_STATEMENT).at(-1)!

  // The fourth value of `add_job` is the job's data, with the payload in it.
  const jobData = values[3]!
  const showsValues = message.includes('::text::') || message.includes(jobData)
  return Object.assign(new Error(showsValues ? HIDDEN_ERROR : message), { code: sqlState })
}
