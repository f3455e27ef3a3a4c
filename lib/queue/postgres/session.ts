import { limits } from '../bullmq/limits'
import { answerWithin, type Query, type QueueClient } from './client'
import { IDENTITY } from './schema'
import { beginWithSettings } from './settings'

const MIGRATION_TIMEOUT = 600_000

/** A migration that waits for a backup makes every other client wait behind it, so it gives way. */
const LOCK_TIMEOUT = 2_000

/** SQL_ASCII stores the bytes of UTF-8 as they come. Any other encoding lacks characters that a job may hold. */
const USABLE_ENCODINGS = ['UTF8', 'SQL_ASCII']

export interface Session {
  /** Whether the connections lead through a pooler such as PgBouncer. */
  readonly isPooled: boolean
  readonly identity: string
}

/** Checks that the database can hold the queue, and changes the schema only if that is missing or behind. */
export async function prepareSession (bullMq: typeof import('bullmq'), client: QueueClient): Promise<Session> {
  const read: Query = (text, values) => answerWithin(limits.answerTimeout, client, client.run({ text, values }))

  await checkEncoding(read)
  const version = await bullMq.assertSchemaCompatibility({ query: read }).catch((error) => {
    if (error instanceof bullMq.SchemaMigrationRequiredError) return 0
    throw error
  })
  if (version < bullMq.LATEST_SCHEMA_VERSION) await migrate(bullMq, client)

  const { rows: [{ identity }] } = await read(`SELECT ${IDENTITY} AS identity`)
  return { isPooled: client.isPooled, identity }
}

async function checkEncoding (read: Query): Promise<void> {
  const { rows: [{ encoding }] } = await read("SELECT current_setting('server_encoding') AS encoding")
  if (USABLE_ENCODINGS.includes(encoding)) return
  throw new Error(`the database has the encoding ${encoding}, and the queue needs UTF8. ` +
    "Point the option 'connection' at one that was made with CREATE DATABASE ... ENCODING 'UTF8' TEMPLATE template0.")
}

/** Runs BullMQ's migrations, with the queue's own settings in their transaction. */
async function migrate (bullMq: typeof import('bullmq'), client: QueueClient): Promise<void> {
  const send: Query = (text, values) => answerWithin(MIGRATION_TIMEOUT, client, client.query(text, values as unknown[]))

  const query: Query = async (text, values) => {
    if (text === 'BEGIN') return send(beginWithSettings(MIGRATION_TIMEOUT))
    const result = await send(text, values)
    // The limit starts only here, because the wait for another process that is migrating harms nobody.
    if (text.startsWith('SELECT pg_advisory_xact_lock')) await send(`SET LOCAL lock_timeout = ${LOCK_TIMEOUT}`)
    return result
  }
  await bullMq.runMigrations({ query })
}
