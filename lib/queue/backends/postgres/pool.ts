import { Socket } from 'node:net'
import type { ClientConfig, Pool as PgPool, PoolClient } from 'pg'
import { noop } from '../../../support/async'
import { loadPg } from '../peers'
import { SCHEMA } from './schema'
import type { PostgresUrl } from './url'

const CONNECT_TIMEOUT = 10_000

export type Connection = PoolClient & { readonly socket: Socket, readonly generation: number }

/** A pg pool whose sockets are ours, because pg ends a connection only once the server has answered all that it was asked. */
export class Pool {
  readonly #pool: PgPool
  readonly #sockets = new Set<Socket>()
  #generation = 0
  #asksForSchema = true

  constructor ({ connectionString, options }: PostgresUrl, size: number, onError: (error: Error) => void) {
    const pg = loadPg()
    const open = (): { socket: Socket, generation: number, options: string | undefined } => {
      const socket = new Socket()
      this.#sockets.add(socket.once('close', () => this.#sockets.delete(socket)))
      return { socket, generation: this.#generation, options: this.#asksForSchema ? `${options ?? ''} -c search_path=${SCHEMA}` : options }
    }

    class Client extends pg.Client {
      constructor (config: ClientConfig) {
        const { socket, generation, options } = open()
        super({ ...config, options, stream: () => socket })
        // One that loses its connection while it is checked out has no other listener, and would end the process.
        Object.assign(this.on('error', noop), { socket, generation })
      }
    }

    this.#pool = new pg.Pool({ connectionString, Client: Client as never, max: size, keepAlive: true, connectionTimeoutMillis: CONNECT_TIMEOUT }).on('error', onError)
  }

  async take (): Promise<Connection> {
    const askedForSchema = this.#asksForSchema
    try {
      const connection = await this.#pool.connect() as Connection
      if (connection.generation === this.#generation) return connection
      this.destroy(connection)
    } catch (error) {
      // PgBouncer refuses the parameter with which a connection chooses its schema.
      if (!askedForSchema || !(error as Error).message.startsWith('unsupported startup parameter')) throw error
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
  cut (): void {
    this.retire()
    for (const socket of this.#sockets) socket.destroy()
  }

  close (): void {
    this.#pool.end().catch(noop)
    this.cut()
  }
}
