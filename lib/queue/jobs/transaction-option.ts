import type { AppDispatchOptions, TransactionQuery } from '../../../types/queue'
import { InvalidArgument } from '../../support/errors'
import { describe, type Rule } from '../../support/validate'

// What the option `transaction` can be, and what to tell someone who has passed a library's own object.

/** The option `transaction`, as the app has given it. */
export type AppTransaction = NonNullable<AppDispatchOptions['transaction']>

interface Library {
  readonly name: string
  /** A method by which its transactions are recognised. */
  readonly method: string
  readonly adapter: string
}

/** The libraries whose transactions need an adapter. Those of knex and postgres.js are functions, but not adapters. */
const libraries: readonly Library[] = [
  {
    name: 'knex',
    method: 'queryBuilder',
    adapter: "(sql, values) => trx.raw(sql.replace(/\\$\\d+/g, '?'), values)"
  },
  {
    name: 'Kysely',
    method: 'selectFrom',
    adapter: '(sql, values) => trx.executeQuery(CompiledQuery.raw(sql, values))'
  },
  {
    name: 'Drizzle',
    method: 'selectDistinctOn',
    adapter: '(text, values) => trx.execute(sql(Object.assign(text.split(/\\$\\d+/), { raw: [] }), ...values))'
  },
  {
    name: 'postgres.js',
    method: 'unsafe',
    adapter: '(sql, values) => trx.unsafe(sql, values)'
  },
  {
    name: 'Sequelize',
    method: 'getQueryInterface',
    adapter: '(sql, values) => sequelize.query(sql, { bind: values, transaction: trx })'
  }
]

function memberOf (value: unknown, name: string): unknown {
  const hasMembers = typeof value === 'function' || (typeof value === 'object' && value !== null)
  return hasMembers ? Reflect.get(value, name) : undefined
}

function hasMethod (value: unknown, name: string): boolean {
  return typeof memberOf(value, name) === 'function'
}

function libraryOf (value: unknown): Library | undefined {
  return libraries.find(({ method }) => hasMethod(value, method))
}

function describeWithRemedy ({ name, adapter }: Library): string {
  return `an object of ${name}, which needs an adapter. Pass ${adapter}`
}

/** The check for every store. A fake queue never calls the option, and so asks no more than this. */
export const transactionRule: Rule = {
  takes: 'a function (sql, values) => promise, or an object with such a query method',
  accepts: (value) => typeof value === 'function' || hasMethod(value, 'query'),
  describe (value) {
    const library = libraryOf(value)
    return library === undefined ? describe(value) : describeWithRemedy(library)
  }
}

/** Returns the function that runs a statement in the transaction, or throws if it cannot be used as it is. */
export function queryOf (transaction: AppTransaction): TransactionQuery {
  const library = libraryOf(transaction)
  if (library !== undefined) {
    throw new InvalidArgument(`dispatch(): option 'transaction' got ${describeWithRemedy(library)}.`)
  }
  if (typeof transaction === 'function') return transaction
  return (sql, values) => transaction.query(sql, values)
}

/** Whether it is a pg `Pool`, or holds one as `app.pg` of @fastify/postgres does. */
export function isPool (transaction: AppTransaction): boolean {
  const candidates = [transaction, memberOf(transaction, 'pool')]
  return candidates.some((candidate) => typeof memberOf(candidate, 'idleCount') === 'number')
}
