import { Socket } from 'node:net'
import type { ClientConfig, Pool as PgPool, PoolClient } from 'pg'
import { noop } from '../../support/async'
import { limits } from '../bullmq/limits'
import { loadPg } from '../bullmq/peers'
import { defineQueueClient, type QueueClient } from './client'
import { SCHEMA } from './schema'
import { clientSettings } from './settings'

/** Its generation tells whether it was opened before the last call of `retire`. */
export type CheckedOutClient = QueueClient & Pick<PoolClient, 'release'> & { readonly generation: number }

/** A pool of pg whose sockets can be destroyed. pg itself would wait for the server before it ends a connection. */
export class Pool {
  readonly #pool: PgPool
  readonly #sockets = new Set<Socket>()
  #generation = 0
  /** False once a pooler has refused the parameter with which a connection chooses its schema. */
  #asksForSchema = true

  constructor (config: ClientConfig, size: number, onError: (error: Error) => void) {
    const pg = loadPg()
    const pool = this

    // pg's pool makes its clients from this class.
    class Client extends defineQueueClient(pg) {
      readonly generation = pool.#generation

      constructor () {
        const options = pool.#asksForSchema ? `${config.options ?? ''} -c search_path=${SCHEMA}` : config.options
        super({ ...config, ...clientSettings(pg.defaults), options }, pool.#openSocket())
      }
    }

    this.#pool = new pg.Pool({ Client, max: size, connectionTimeoutMillis: limits.answerTimeout })
    this.#pool.on('error', onError)
  }

  async take (): Promise<CheckedOutClient> {
    const askedForSchema = this.#asksForSchema
    try {
      const client = await this.#pool.connect() as PoolClient & CheckedOutClient
      if (client.generation === this.#generation) return client
      this.destroy(client)
    } catch (error) {
      const isRefusedByPooler = (error as Error).message.startsWith('unsupported startup parameter')
      if (!askedForSchema || !isRefusedByPooler) throw error
      this.#asksForSchema = false
    }
    // The client was retired, or a pooler has refused it.
    return this.take()
  }

  destroy (client: CheckedOutClient): void {
    const shouldDiscard = true
    client.release(shouldDiscard)
    client.socket.destroy()
  }

  /** No connection that is open now is taken again. */
  retire (): void {
    this.#generation++
  }

  /** The statements that are under way fail. */
  close (): void {
    this.#pool.end().catch(noop)
    this.retire()
    for (const socket of this.#sockets) socket.destroy()
  }

  #openSocket (): Socket {
    const socket = new Socket()
    this.#sockets.add(socket)
    socket.once('close', () => this.#sockets.delete(socket))
    return socket
  }
}
