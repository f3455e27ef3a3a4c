import type { Logger } from '../../../types/core'
import type { Connection } from '../../../types/queue'
import type { Backend } from './backend'
import { targetOf } from './connection'
import { PostgresBackend } from './postgres/backend'
import { RedisBackend } from './redis/backend'

/** Loads the packages that `connection` needs. It does not connect yet. */
export function openBackend ({ connection, queueName, poolSize }: { connection: Connection, queueName: string, poolSize: number }, log: Logger): Backend {
  const target = targetOf(connection)
  return target.kind === 'postgres' ? new PostgresBackend(target.url, queueName, poolSize, log) : new RedisBackend(target, queueName, log)
}
