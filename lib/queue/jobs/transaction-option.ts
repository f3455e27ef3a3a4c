import type { AppDispatchOptions, TransactionQuery } from '../../../types/queue'
import { InvalidArgument } from '../../support/errors'
import { describe, isObject, type Rule } from '../../support/validate'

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

function hasMethod (value: unknown, name: string): boolean {
  return isObject(value) && typeof value[name] === 'function'
}

function libraryOf (value: unknown): Library | undefined {
  return libraries.find(({ method }) => hasMethod(value, method))
}

function describeWithRemedy ({ name, adapter }: Library): string {
  return `an object of ${name}, which needs an adapter. Pass ${adapter}`
}

/** Every dispatch checks this. The stricter check of `queryOf` is left to PostgreSQL, as a fake queue needs none. */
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

/** Whether it is a pg `Pool`, or contains one as `app.pg` of @fastify/postgres does. */
export function isPool (transaction: AppTransaction): boolean {
  const candidates: unknown[] = [transaction, Reflect.get(transaction, 'pool')]
  return candidates.some((candidate) => isObject(candidate) && typeof candidate.idleCount === 'number')
}
