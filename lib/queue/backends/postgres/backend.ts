import type { Telemetry, WorkerOptions } from 'bullmq'
import type { Logger } from '../../../../types/core'
import { quote } from '../../../support/validate'
import { Backend, type Producer, type WorkerLink } from '../backend'
import { loadPg } from '../peers'
import { Database } from './database'
import { PostgresLink } from './link'
import { Pool } from './pool'
import { PostgresProducer } from './producer'
import { SCHEMA } from './schema'
import { splitUrl } from './url'

const remedies: Array<[RegExp, string]> = [
  [/^(permission denied|must be owner)/, `Run migrate(connection) as a role that may create the schema ${SCHEMA}, and grant this role the use of that schema, its tables and its sequences.`],
  [/^unsupported startup parameter/, 'A pooler such as PgBouncer has refused it. Take it out of the URL, or connect to PostgreSQL directly.'],
  [/^transaction blocks not allowed/, 'A pooler such as PgBouncer is in statement mode. Set its pool_mode to transaction or session.']
]

export class PostgresBackend extends Backend {
  readonly name = 'PostgreSQL'
  readonly keepsJsonAsText = true
  readonly queueName: string
  readonly database: Database
  protected readonly password: string | undefined
  protected readonly noise = undefined
  readonly #poolSize: number

  constructor (url: string, queueName: string, poolSize: number, log: Logger) {
    super('pg', log)
    const parts = splitUrl(url)
    this.queueName = queueName
    this.#poolSize = poolSize
    this.password = new (loadPg().Client)(parts).password
    this.database = new Database(this.bullMq, new Pool(parts, poolSize, this.onProblem))
    if (parts.ignored.length > 0) {
      this.warn(`the connection URL has parameters that are ignored: ${parts.ignored.map(quote).join(', ')}. Jobs are kept in the schema ${SCHEMA}, and the option poolSize limits the connections`)
    }
  }

  openProducer (telemetry: Telemetry | undefined, timeout: number): Producer {
    return new PostgresProducer(this, this.database, this.#poolSize, timeout, telemetry)
  }

  openWorkerLink (options: Partial<WorkerOptions>, onTrouble: (error: Error) => void): WorkerLink {
    return new PostgresLink(this, this.database, this.#poolSize > 1, options, onTrouble)
  }

  override async migrate (): Promise<void> {
    await this.database.prepare()
  }

  override redact (error: Error): Error {
    const redacted = super.redact(error)
    const remedy = remedies.find(([pattern]) => pattern.test(redacted.message))?.[1]
    return remedy === undefined ? redacted : Object.assign(new Error(`${redacted.message}. ${remedy}`), redacted)
  }

  override close (): void {
    super.close()
    this.database.close()
  }
}
