import type { BackendFactory, PostgresConnection, Queue, Telemetry } from 'bullmq'
import { noop } from '../../support/async'
import type { Backend } from '../bullmq/backend'
import { expectMethods, type BullMq } from '../bullmq/peers'
import type { Query } from './client'
import type { Listener } from './listener'

// Has BullMQ send its statements through functions of ours, and open no connection itself.
// Its own pool would migrate at every start, remember a failed start for ever, and wait without a time limit.

/** What BullMQ gets in the place of a pool. A queue needs only `query`, and a worker needs all three. */
export interface ServerAccess {
  readonly query: Query
  readonly waitUntilReady?: () => Promise<unknown>
  readonly listener?: Listener
}

/** For the constructor of BullMQ's `Queue` or `Worker`: the option `connection`, and the last argument. */
interface ConstructorArguments {
  readonly connection: {}
  readonly factory: BackendFactory<any>
}

type AdaptedConnectionClass = new (access: ServerAccess) => PostgresConnection

const OVERRIDDEN_METHODS = ['waitUntilReady', 'getListenClient', 'setListenClientName']

/** The class is made on first use, because BullMQ is loaded only when there is a `connection`. */
let AdaptedConnection: AdaptedConnectionClass | undefined

/** Has just enough of a pool of pg for BullMQ to take it for one. */
function standInPool (query: Query): any {
  return { query, connect: noop, end: noop, on: noop, options: { keepAlive: true } }
}

function defineAdaptedConnection (bullMq: BullMq): AdaptedConnectionClass {
  return class extends bullMq.PostgresConnection {
    readonly #access: ServerAccess

    constructor (access: ServerAccess) {
      super(standInPool(access.query))
      this.#access = access
    }

    override async waitUntilReady (): Promise<void> {
      await this.#access.waitUntilReady?.()
    }

    override async getListenClient (): ReturnType<PostgresConnection['getListenClient']> {
      return this.#access.listener!
    }

    override async setListenClientName (name: string): Promise<void> {
      this.#access.listener!.setApplicationName(name)
    }
  }
}

export function connectThrough (bullMq: BullMq, access: ServerAccess): ConstructorArguments {
  expectMethods(bullMq.PostgresConnection, 'PostgresConnection', OVERRIDDEN_METHODS)

  const factory: BackendFactory<any> = (queueName, options: any) => {
    AdaptedConnection ??= defineAdaptedConnection(bullMq)
    const connection = new AdaptedConnection(access)
    const ownsConnection = true
    // BullMQ's tools find a worker by the name of its listening connection.
    const listenerName = access.listener === undefined ? undefined : queueName
    return new bullMq.PostgresQueueBackend(connection, queueName, options, ownsConnection, listenerName)
  }
  return { connection: standInPool(access.query), factory }
}

/** Makes a BullMQ queue that gives its statements to `query`. It opens nothing, and so needs no closing. */
export function createQueue ({ bullMq, queueName }: Backend, query: Query, telemetry: Telemetry | undefined): Queue {
  const { connection, factory } = connectThrough(bullMq, { query })
  return new bullMq.Queue(queueName, { connection, telemetry, skipMetasUpdate: true }, factory)
}
