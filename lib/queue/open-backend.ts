import type { Logger } from '../../types/core'
import type { Connection } from '../../types/queue'
import type { Backend } from './bullmq/backend'
import { targetOf } from './bullmq/connection'
import { PostgresBackend } from './postgres/backend'
import { RedisBackend } from './redis/backend'

interface BackendOptions {
  readonly connection: Connection
  readonly queueName: string
  readonly poolSize: number
}

/** Loads the packages that `connection` needs. It does not connect yet. */
export function openBackend ({ connection, queueName, poolSize }: BackendOptions, log: Logger): Backend {
  const target = targetOf(connection)
  if (target.kind === 'postgres') return new PostgresBackend(target.config, queueName, poolSize, log)
  return new RedisBackend(target, queueName, log)
}
