import { Socket } from 'node:net'
import type { ClientConfig, Pool as PgPool, PoolClient } from 'pg'
import { noop } from '../../support/async'
import { limits } from '../bullmq/limits'
import { loadPg } from '../bullmq/peers'
import { defineQueueClient, type QueueClient } from './client'
import { SCHEMA } from './schema'
import { clientSettings } from './settings'

/** A client that is checked out. Its generation says whether it was opened before the last `retire`. */
export type Connection = QueueClient & Pick<PoolClient, 'release'> & { readonly generation: number }

/** A pg pool whose sockets are ours, because pg ends a connection only once the server has answered it in full. */
export class Pool {
  readonly #pool: PgPool
  readonly #sockets = new Set<Socket>()
  #generation = 0
  /** False once a pooler has refused the parameter with which a connection chooses its schema. */
  #asksForSchema = true

  constructor (config: ClientConfig, size: number, onError: (error: Error) => void) {
    const pg = loadPg()
    const pool = this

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

  async take (): Promise<Connection> {
    const askedForSchema = this.#asksForSchema
    try {
      const connection = await this.#pool.connect() as PoolClient & Connection
      if (connection.generation === this.#generation) return connection
      this.destroy(connection)
    } catch (error) {
      const isRefusedByPooler = (error as Error).message.startsWith('unsupported startup parameter')
      if (!askedForSchema || !isRefusedByPooler) throw error
      this.#asksForSchema = false
    }
    return this.take()
  }

  destroy (connection: Connection): void {
    connection.release(true)
    connection.socket.destroy()
  }

  /** No connection that is open now is taken again. */
  retire (): void {
    this.#generation++
  }

  /** Also fails whatever is under way. */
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
