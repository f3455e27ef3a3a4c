import type { Connection } from '../../types/queue'
import { stderr } from '../support/logger'
import { checkArgument } from '../support/validate'
import { connectionRule } from './bullmq/connection'
import { openBackend } from './open-backend'
import { defaults } from './options'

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
