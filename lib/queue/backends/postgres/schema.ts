import type { PoolClient } from 'pg'

export const SCHEMA = 'bullmq'

/** The errors which say that the schema, a table or a function is not there. */
export const MISSING_SCHEMA_CODES: ReadonlySet<string | undefined> = new Set(['3F000', '42P01', '42883'])

const READ_TIMEOUT = 10_000
const MIGRATION_TIMEOUT = 600_000

/** A migration that waits for a backup makes every other client wait behind it, so it gives way. */
const LOCK_TIMEOUT = 2_000

/** Tells one database from another that also has the schema, without the cost of reading a table. */
export const IDENTITY = `current_database() || '${SCHEMA}.job'::regclass::oid`

export interface Session {
  /** A pooler may give each transaction another server connection, so neither a setting nor a LISTEN lasts. */
  readonly isPooled: boolean
  readonly identity: string
}

/** Learns what kind of connection this is, and changes the schema only if that is missing or behind. */
export async function prepareSession (bullMq: typeof import('bullmq'), client: PoolClient): Promise<Session> {
  const ask = (text: string, values?: readonly unknown[], timeout = READ_TIMEOUT): Promise<any> => client.query({ text, values, query_timeout: timeout } as never)
  async function migrateWith (text: string, values?: readonly unknown[]): Promise<any> {
    const result = await ask(text, values, MIGRATION_TIMEOUT)
    // Only from here on: the wait for another process that is migrating is no harm to anyone.
    if (text.startsWith('SELECT pg_advisory_xact_lock')) await ask(`SET LOCAL lock_timeout = ${LOCK_TIMEOUT}`)
    return result
  }

  const version = await bullMq.assertSchemaCompatibility({ query: ask }).catch((error) => {
    if (error instanceof bullMq.SchemaMigrationRequiredError) return 0
    throw error
  })
  if (version < bullMq.LATEST_SCHEMA_VERSION) await bullMq.runMigrations({ query: migrateWith })

  const { rows: [{ pid, path, identity }] } = await ask(`SELECT pg_backend_pid() AS pid, current_setting('search_path') AS path, ${IDENTITY} AS identity`)
  // A pooler greets its clients with a process id of its own making.
  return { isPooled: pid !== Object(client).processID || path !== SCHEMA, identity }
}
