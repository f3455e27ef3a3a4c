import { EventEmitter } from 'node:events'
import { randomUUID } from 'node:crypto'
import { noop } from '../../../support/async'
import type { Query } from './client'
import type { Database } from './database'
import type { Connection } from './pool'
import { SCHEMA } from './schema'

/** BullMQ's channel, on which the payload is the queue's name. */
const JOBS = 'bullmq_jobs'
const PROBE = 'fastify_defer_probe'

/** How often a worker that cannot listen asks for jobs. */
const POLL_INTERVAL = 250

const HAS_WORK = `SELECT EXISTS (SELECT FROM ${SCHEMA}.job WHERE queue = $1 AND state = 'waiting')
  OR EXISTS (SELECT FROM ${SCHEMA}.job WHERE queue = $1 AND state = 'delayed' AND process_at_ms <= $2) AS found`

export interface ListenerOwner {
  readonly database: Database
  readonly queueName: string
  /** False if the pool has no connection to spare. */
  readonly mayListen: boolean
  readonly query: Query
  onLost (error: Error): void
}

/** Wakes a worker when there are jobs. To BullMQ it is one connection that never breaks. */
export class Listener extends EventEmitter {
  name: string | undefined
  readonly #owner: ListenerOwner
  #connection: Promise<Connection> | undefined
  #timer: NodeJS.Timeout | undefined
  #isClosed = false

  constructor (owner: ListenerOwner) {
    super()
    this.#owner = owner
  }

  /** For BullMQ's LISTEN, which `check` has taken over. */
  async query (): Promise<{ rows: never[] }> {
    return { rows: [] }
  }

  /** Resolves once it is known that a new job would wake the worker. `onUnheard` is called when only that is left to show. */
  async check (onUnheard: () => void): Promise<void> {
    const { database, mayListen, query } = this.#owner
    if ((await database.prepare()).isPooled || !mayListen) return this.#keepPolling()
    await (this.#connection ??= this.#listen())
    const token = randomUUID()
    this.removeAllListeners(PROBE)
    const heard = new Promise<void>((resolve) => this.on(PROBE, (payload) => payload === token && resolve()))
    await query('SELECT pg_notify($1, $2)', [PROBE, token])
    onUnheard()
    await heard
  }

  disconnect (): void {
    this.#connection?.then((connection) => this.#owner.database.pool.destroy(connection), noop)
    this.#connection = undefined
  }

  close (): void {
    this.#isClosed = true
    clearTimeout(this.#timer)
    this.disconnect()
  }

  async #listen (): Promise<Connection> {
    const { database: { pool }, onLost } = this.#owner
    const connection = await pool.take()
    connection.on('error', onLost).on('notification', (message) => message.channel === PROBE ? this.emit(PROBE, message.payload) : this.emit('notification', message))
    try {
      await connection.query(`LISTEN ${JOBS}; LISTEN ${PROBE}; SET application_name = ${connection.escapeLiteral(String(this.name))}`)
    } catch (error) {
      pool.destroy(connection)
      throw error
    }
    this.#wake() // for the jobs that came while nobody listened
    return connection
  }

  #keepPolling (): void {
    if (!this.#isClosed) this.#timer ??= setTimeout(() => this.#poll(), POLL_INTERVAL)
  }

  async #poll (): Promise<void> {
    const { query, queueName, onLost } = this.#owner
    try {
      if (this.listenerCount('notification') > 0 && (await query(HAS_WORK, [queueName, Date.now()])).rows[0].found) this.#wake()
    } catch (error) {
      onLost(error as Error)
    }
    this.#timer = undefined
    this.#keepPolling()
  }

  #wake (): void {
    this.emit('notification', { channel: JOBS, payload: this.#owner.queueName })
  }
}
