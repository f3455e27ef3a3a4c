import type { Logger } from '../../../types/core'
import type { Connection } from '../../../types/queue'
import { stderr } from '../../support/logger'
import { checkArgument } from '../../support/validate'
import { defaults } from '../options'
import type { Backend } from './backend'
import { connectionRule, targetOf } from './connection'
import { PostgresBackend } from './postgres/backend'
import { RedisBackend } from './redis'

/** Loads the packages that `connection` needs. It does not connect yet. */
export function openBackend ({ connection, queueName, poolSize }: { connection: Connection, queueName: string, poolSize: number }, log: Logger): Backend {
  const target = targetOf(connection)
  return target.kind === 'postgres' ? new PostgresBackend(target.url, queueName, poolSize, log) : new RedisBackend(target, queueName, log)
}

/** Creates or updates the schema on PostgreSQL, if it is missing or behind. Redis needs nothing. */
export async function migrate (connection: Connection): Promise<void> {
  checkArgument('migrate()', connection, connectionRule)
  const backend = openBackend({ ...defaults, connection }, stderr)
  try {
    await backend.migrate()
  } catch (error) {
    throw backend.redact(error as Error)
  } finally {
    backend.close()
  }
}
