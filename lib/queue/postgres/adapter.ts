import type { BackendFactory, PostgresConnection, Queue, Telemetry } from 'bullmq'
import { noop } from '../../support/async'
import type { Backend } from '../bullmq/backend'
import { expectMethods } from '../bullmq/peers'
import type { Query } from './client'

type BullMq = typeof import('bullmq')

type ListenClient = Awaited<ReturnType<PostgresConnection['getListenClient']>>

/** What BullMQ is given in the place of a pool and of the connections that it would open. */
export interface Access {
  readonly query: Query
  ready? (): Promise<unknown>
  readonly listener?: ListenClient & { name: string | undefined }
}

type ConnectionClass = new (pool: any, access: Access) => PostgresConnection

/** It is made on first use, because BullMQ is loaded only when there is a `connection`. */
let Connection: ConnectionClass | undefined

/** BullMQ's own pool migrates at every start, remembers a failed one for ever, and has no time limits. */
function defineConnection (bullMq: BullMq): ConnectionClass {
  return class extends bullMq.PostgresConnection {
    readonly #access: Access

    constructor (pool: any, access: Access) {
      super(pool)
      this.#access = access
    }

    override async waitUntilReady (): Promise<void> {
      await this.#access.ready?.()
    }

    override async getListenClient (): Promise<ListenClient> {
      return this.#access.listener!
    }

    override async setListenClientName (name: string): Promise<void> {
      this.#access.listener!.name = name
    }
  }
}

/** Returns the option `connection` and the factory with which BullMQ's classes send all through `access`. */
export function connectThrough (bullMq: BullMq, access: Access): { connection: {}, factory: BackendFactory<any> } {
  const overridden = ['waitUntilReady', 'getListenClient', 'setListenClientName']
  expectMethods(bullMq.PostgresConnection, 'PostgresConnection', overridden)
  const pool = { query: access.query, connect: noop, end: noop, on: noop, options: { keepAlive: true } }

  const factory: BackendFactory<any> = (queueName, options: any) => {
    Connection ??= defineConnection(bullMq)
    // BullMQ's tools find a worker by the name of its listening connection.
    const listenerName = access.listener && queueName
    return new bullMq.PostgresQueueBackend(new Connection(pool, access), queueName, options, true, listenerName)
  }
  return { connection: pool, factory }
}

/** Makes a BullMQ queue that gives its statements to `query`. It opens nothing, and so needs no closing. */
export function openQueue ({ bullMq, queueName }: Backend, query: Query, telemetry: Telemetry | undefined): Queue {
  const { connection, factory } = connectThrough(bullMq, { query })
  return new bullMq.Queue(queueName, { connection, telemetry, skipMetasUpdate: true }, factory)
}
