import type { TransactionQuery } from '../../../../types/queue'
import { noop } from '../../../support/async'
import { QueueUnavailable, WrongDatabase } from '../../errors'
import type { Addition } from './add-statement'
import type { Database } from './database'
import { IDENTITY } from './schema'

const DIVISION_BY_ZERO = '22012'

/** The libraries' results have no common shape, so the statement itself has to fail in the wrong database. */
const IN_OUR_DATABASE = ` WHERE 1 / coalesce($16::text = ${IDENTITY}, true)::integer = 1`

/** The error and those that it wraps, outermost first. */
function causesOf (error: any, depth = 0): any[] {
  const inner = error?.cause ?? error?.original ?? error?.driverError
  return inner === undefined || depth === 5 ? [error] : [error, ...causesOf(inner, depth + 1)]
}

/** Database libraries put the statement's values into their errors, so only the server's own words are taken out of one. */
function withoutValues (error: unknown, { values }: Addition): Error & { code: string | undefined } {
  const causes = causesOf(error).map(Object)
  const code = causes.findLast(({ code }) => /^[\dA-Z]{5}$/.test(code))?.code
  // knex puts the statement, which ends in this, before the message.
  const message = String(causes.at(-1).message ?? causes.at(-1)).split('::integer = 1 - ').at(-1)!
  const showsValues = message.includes('::text::') || message.includes(values[3]!)
  return Object.assign(new Error(showsValues ? "the option 'transaction' failed, with an error that is not shown because it holds the payload" : message), { code })
}

/** Adds one job on the app's own connection. It has no time limit, because only the app can end its transaction. */
export async function writeThrough (query: TransactionQuery, addition: Addition, database: Database): Promise<void> {
  try {
    await query(addition.text + IN_OUR_DATABASE, [...addition.values, database.session?.identity ?? null])
  } catch (error) {
    const cause = withoutValues(error, addition)
    if (cause.code !== DIVISION_BY_ZERO) throw new QueueUnavailable({ cause })
    // Or the schema has been made anew, as between two tests.
    database.forget()
    await database.prepare().catch(noop)
    throw new WrongDatabase({ cause })
  }
}
