import type { ClientConfig } from 'pg'
import { MAX_DELAY } from '../../support/async'
import { limits } from '../bullmq/limits'
import { SCHEMA } from './schema'

// The queue shares its role, its database, its URL and the package pg with the app, and would inherit their settings.
// This file lists all that the queue sets for itself instead. Credentials, addresses and TLS stay the user's.

/** The parameters of a URL that are left out. PgBouncer would refuse a connection that asks for a time limit. */
export const APP_ONLY_PARAMETERS: readonly string[] = [
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
  'idle_session_timeout',
  'transaction_timeout',
  'query_timeout',
  'binary'
]

/** These override the server's configuration, the database, the role and the URL's `options`. */
function serverSettings (statementTimeout: number): Record<string, string | number> {
  return {
    // BullMQ's statements do not name their schema.
    search_path: SCHEMA,
    // At a stricter level, two workers that look at the same job fail each other.
    default_transaction_isolation: 'read committed',
    // The server has to give up by itself, because a statement goes on when its socket is closed.
    statement_timeout: statementTimeout,
    lock_timeout: 0,
    transaction_timeout: 0,
    idle_session_timeout: 0,
    // A client that vanishes in a migration, or while it is sent a large job, must not keep its locks.
    idle_in_transaction_session_timeout: limits.silentClientTimeout,
    tcp_user_timeout: limits.silentClientTimeout
  }
}

/** A statement that applies the settings which this version of PostgreSQL has. It ends in its WHERE clause. */
function applySettings (scope: 'session' | 'transaction', statementTimeout: number): string {
  const rows = Object.entries(serverSettings(statementTimeout)).map(([name, value]) => `('${name}', '${value}')`)
  const isLocal = scope === 'transaction'
  return `SELECT set_config(name, value, ${isLocal})
    FROM (VALUES ${rows.join(', ')}) AS setting (name, value)
    WHERE current_setting(name, true) IS NOT NULL`
}

/**
 * Applies the settings for good, but only on a direct connection. It returns no rows behind a pooler,
 * which greets its clients with a process id of its own making, or drops the schema that they ask for.
 */
export function sessionSettings (processId: number): string {
  return `${applySettings('session', limits.statementTimeout)}
    AND pg_backend_pid() = ${processId}
    AND current_setting('search_path') = '${SCHEMA}'`
}

/** Applies the settings until the transaction ends, so that they do not reach a pooler's other clients. */
export function transactionSettings (statementTimeout: number): string[] {
  // SET TRANSACTION would put a warning into the server's log wherever there was no BEGIN.
  return ["SET transaction_isolation = 'read committed'", applySettings('transaction', statementTimeout)]
}

/** Opens a transaction that has the settings. */
export function beginWithSettings (statementTimeout: number): string {
  return ['BEGIN', ...transactionSettings(statementTimeout)].join('; ')
}

/** The parsers of the types that the queue does not read as text, by the id of the type. */
const parsers = new Map<number, (text: string) => unknown>([
  [16, (text) => text === 't'], // boolean
  [21, Number], // smallint
  [23, Number], // integer
  [114, JSON.parse], // json
  [3802, JSON.parse] // jsonb
])

/** These override `pg.types` and `pg.defaults`, which are global. */
export function clientSettings (defaults: ClientConfig): ClientConfig {
  return {
    types: { getTypeParser: (typeId: number) => parsers.get(typeId) ?? String },
    // pg takes 0 for "not set". Any other value costs a timer for each statement, so it is set only where it has to be.
    query_timeout: defaults.query_timeout ? MAX_DELAY : undefined,
    keepAlive: true
  }
}
