import type { Telemetry, WorkerOptions } from 'bullmq'
import type { ClientConfig } from 'pg'
import type { Logger } from '../../../types/core'
import { quote } from '../../support/validate'
import { Backend, type WorkerConnections } from '../bullmq/backend'
import { loadPg } from '../bullmq/peers'
import type { Producer } from '../bullmq/producer'
import { toClientConfig } from './config'
import { Database } from './database'
import { Pool } from './pool'
import { PostgresProducer } from './producer'
import { withRemedy } from './remedies'
import { SCHEMA } from './schema'
import { PostgresWorkerConnections } from './worker-connections'

/** Has the one pool that a queue's producer and worker share, and adds remedies to the server's errors. */
export class PostgresBackend extends Backend {
  readonly name = 'PostgreSQL'
  readonly payloadForm = 'text'
  readonly queueName: string
  protected readonly password: string | undefined
  protected readonly noise = undefined
  readonly #database: Database
  readonly #poolSize: number

  constructor (given: ClientConfig, queueName: string, poolSize: number, log: Logger) {
    super('pg', log)
    const { config, ignored } = toClientConfig(given)
    this.queueName = queueName
    this.#poolSize = poolSize
    this.password = passwordOf(config)
    this.#database = new Database(this.bullMq, new Pool(config, poolSize, this.onProblem))

    if (ignored.length > 0) {
      this.warn(`the option 'connection' has parameters that are ignored: ${ignored.map(quote).join(', ')}. ` +
        `Jobs are kept in the schema ${SCHEMA}, and the option poolSize limits the connections`)
    }
  }

  openProducer (telemetry: Telemetry | undefined, enqueueTimeout: number): Producer {
    return new PostgresProducer(this, this.#database, this.#poolSize, enqueueTimeout, telemetry)
  }

  openWorkerConnections (options: Partial<WorkerOptions>, onTrouble: (error: Error) => void): WorkerConnections {
    const hasConnectionToSpare = this.#poolSize > 1
    const wakeMethod = hasConnectionToSpare ? 'listen' : 'poll'
    return new PostgresWorkerConnections(this, this.#database, wakeMethod, options, onTrouble)
  }

  override async migrate (): Promise<void> {
    await this.#database.prepare()
  }

  override redact (error: Error): Error {
    const redacted = super.redact(error)
    return Object.assign(new Error(withRemedy(redacted.message)), redacted)
  }

  override close (): void {
    super.close()
    this.#database.close()
  }
}

/** The password that pg would send, from wherever it takes it. There is none to hide if a function provides it. */
function passwordOf (config: ClientConfig): string | undefined {
  const { Client } = loadPg()
  const { password } = new Client(config)
  return typeof password === 'string' ? password : undefined
}
