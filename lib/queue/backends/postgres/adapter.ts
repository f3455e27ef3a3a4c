import type { BackendFactory, PgQueryable, PostgresConnection } from 'bullmq'
import { noop } from '../../../support/async'
import { expectMethods } from '../peers'

type PgListenClient = Awaited<ReturnType<PostgresConnection['getListenClient']>>

/** What BullMQ is given in the place of a pool and of the connections that it would open. */
export interface Access extends PgQueryable {
  ready? (): Promise<unknown>
  readonly listener?: PgListenClient & { name: string | undefined }
}

/** BullMQ's own pool migrates at every start, remembers a failed one for ever, and has no time limits. */
export function connectThrough (bullMq: typeof import('bullmq'), access: Access): { connection: {}, factory: BackendFactory<any> } {
  expectMethods(bullMq.PostgresConnection, 'PostgresConnection', ['waitUntilReady', 'getListenClient', 'setListenClientName'])

  class Connection extends bullMq.PostgresConnection {
    override async waitUntilReady (): Promise<void> {
      await access.ready?.()
    }

    override async getListenClient (): Promise<PgListenClient> {
      return access.listener!
    }

    override async setListenClientName (name: string): Promise<void> {
      access.listener!.name = name
    }
  }

  const pool = { query: access.query, connect: noop, end: noop, on: noop, options: { keepAlive: true } }
  return {
    connection: pool,
    // By the name of its listening connection, BullMQ's tools find a worker.
    factory: (name, options) => new bullMq.PostgresQueueBackend(new Connection(pool as never), name, options as never, true, access.listener && name)
  }
}
