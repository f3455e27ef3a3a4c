import { EventEmitter } from 'node:events'
import { randomUUID } from 'node:crypto'
import { noop } from '../../support/async'
import { limits } from '../bullmq/limits'
import { answerWithin, type Query } from './client'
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

  /**
   * Resolves once it is known that a new job would wake the worker. It sends itself a notification to find that out,
   * and calls `onSent` when the server has taken that.
   */
  async check (onSent: () => void): Promise<void> {
    const { database, mayListen, query } = this.#owner
    const { isPooled } = await database.prepare()
    if (isPooled || !mayListen) return this.#keepPolling()
    this.#connection ??= this.#listen()
    await this.#connection

    const token = randomUUID()
    this.removeAllListeners(PROBE)
    const heard = new Promise<void>((resolve) => this.on(PROBE, (payload) => payload === token && resolve()))
    await query('SELECT pg_notify($1, $2)', [PROBE, token])
    onSent()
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
    connection.on('error', onLost)
    connection.on('notification', (message) => {
      if (message.channel === PROBE) this.emit(PROBE, message.payload)
      else this.emit('notification', message)
    })
    try {
      const name = connection.escapeLiteral(String(this.name))
      const listening = connection.query(`LISTEN ${JOBS}; LISTEN ${PROBE}; SET application_name = ${name}`)
      await answerWithin(limits.answerTimeout, connection, listening)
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
    const isWorkerWaiting = this.listenerCount('notification') > 0
    try {
      if (isWorkerWaiting && await this.#hasWork()) this.#wake()
    } catch (error) {
      this.#owner.onLost(error as Error)
    }
    this.#timer = undefined
    this.#keepPolling()
  }

  async #hasWork (): Promise<boolean> {
    const { query, queueName } = this.#owner
    const { rows: [{ found }] } = await query(HAS_WORK, [queueName, Date.now()])
    return found
  }

  #wake (): void {
    this.emit('notification', { channel: JOBS, payload: this.#owner.queueName })
  }
}
