import { limits } from '../bullmq/limits'
import type { BullMq } from '../bullmq/peers'
import { answerWithin, type Query, type QueueClient } from './client'
import { IDENTITY } from './schema'
import { beginWithSettings } from './settings'

const MIGRATION_TIMEOUT = 600_000

/** A migration that waits for a backup makes every other client wait behind it, so it gives way. */
const LOCK_TIMEOUT = 2_000

/** SQL_ASCII stores the bytes of UTF-8 as they come. Any other encoding lacks characters that a job may contain. */
const USABLE_ENCODINGS = ['UTF8', 'SQL_ASCII']

export interface DatabaseInfo {
  /** Whether the connections lead through a pooler such as PgBouncer. */
  readonly isBehindPooler: boolean
  /** Tells this database from others that have the schema. */
  readonly identity: string
}

/** Checks that the database is fit for the queue, and changes the schema only if that is missing or behind. */
export async function prepareDatabase (bullMq: BullMq, client: QueueClient): Promise<DatabaseInfo> {
  const read: Query = (text, values) => answerWithin(limits.answerTimeout, client, client.run({ text, values }))

  await checkEncoding(read)
  if (await needsMigration(bullMq, read)) await migrateSchema(bullMq, client)

  const { rows: [{ identity }] } = await read(`SELECT ${IDENTITY} AS identity`)
  return { isBehindPooler: client.isBehindPooler, identity }
}

async function checkEncoding (read: Query): Promise<void> {
  const { rows: [{ encoding }] } = await read("SELECT current_setting('server_encoding') AS encoding")
  if (USABLE_ENCODINGS.includes(encoding)) return
  throw new Error(`the database has the encoding ${encoding}, and the queue needs UTF8. ` +
    "Point the option 'connection' at one that was made with CREATE DATABASE ... ENCODING 'UTF8' TEMPLATE template0.")
}

async function needsMigration (bullMq: BullMq, read: Query): Promise<boolean> {
  try {
    const version = await bullMq.assertSchemaCompatibility({ query: read })
    return version < bullMq.LATEST_SCHEMA_VERSION
  } catch (error) {
    if (error instanceof bullMq.SchemaMigrationRequiredError) return true
    throw error
  }
}

/** Runs BullMQ's migrations, with the queue's own settings in their transaction. */
async function migrateSchema (bullMq: BullMq, client: QueueClient): Promise<void> {
  const send: Query = (text, values) => answerWithin(MIGRATION_TIMEOUT, client, client.query(text, values as unknown[]))

  const query: Query = async (text, values) => {
    if (text === 'BEGIN') return send(beginWithSettings(MIGRATION_TIMEOUT))
    const result = await send(text, values)
    // The limit starts only here, because the wait for another process that is migrating harms nobody.
    const hasMigrationLock = text.startsWith('SELECT pg_advisory_xact_lock')
    if (hasMigrationLock) await send(`SET LOCAL lock_timeout = ${LOCK_TIMEOUT}`)
    return result
  }
  await bullMq.runMigrations({ query })
}
