import { randomUUID } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { noop } from '../../support/async'
import { limits } from '../bullmq/limits'
import { answerWithin } from './client'
import type { Database } from './database'
import type { CheckedOutClient } from './pool'
import { SCHEMA } from './schema'

/** BullMQ announces new jobs here. The payload is the queue's name. */
const JOBS_CHANNEL = 'bullmq_jobs'

/** A worker sends itself a probe here, to see that notifications reach it. */
const PROBE_CHANNEL = 'fastify_defer_probe'

const POLL_INTERVAL = 250

const HAS_DUE_JOBS = `
  SELECT
    EXISTS (SELECT FROM ${SCHEMA}.job WHERE queue = $1 AND state = 'waiting')
    OR EXISTS (SELECT FROM ${SCHEMA}.job WHERE queue = $1 AND state = 'delayed' AND process_at_ms <= $2)
    AS found`

/** How a worker learns of new jobs. To listen takes a connection of its own. */
export type WakeMethod = 'listen' | 'poll'

/**
 * Wakes BullMQ's worker when there are jobs, by emitting `notification` as a client of pg would.
 * BullMQ takes it for a connection that never breaks. Behind it, the real connection can be replaced.
 */
export class Listener extends EventEmitter {
  readonly #database: Database
  readonly #queueName: string
  readonly #preferredMethod: WakeMethod
  readonly #onTrouble: (error: Error) => void
  /** BullMQ's tools find a worker by the `application_name` of its listening connection. */
  #applicationName: string | undefined
  #listening: Promise<CheckedOutClient> | undefined
  #onProbe: (token: string | undefined) => void = noop
  #pollTimer: NodeJS.Timeout | undefined
  #isClosed = false

  constructor (database: Database, queueName: string, preferredMethod: WakeMethod, onTrouble: (error: Error) => void) {
    super()
    this.#database = database
    this.#queueName = queueName
    this.#preferredMethod = preferredMethod
    this.#onTrouble = onTrouble
  }

  setApplicationName (name: string): void {
    this.#applicationName = name
  }

  /** BullMQ sends its LISTEN here. It is ignored, because `check` listens on each new connection. */
  async query (): Promise<{ rows: never[] }> {
    return { rows: [] }
  }

  /** Begins to listen or to poll, if need be. Resolves once it is known that a new job would wake the worker. */
  async check (onProbeSent: () => void): Promise<void> {
    const { isBehindPooler } = await this.#database.prepare()
    const mustPoll = isBehindPooler || this.#preferredMethod === 'poll'
    if (mustPoll) return this.#keepPolling()

    this.#listening ??= this.#listen()
    await this.#listening

    const token = randomUUID()
    const received = this.#waitForProbe(token)
    await this.#database.query({ text: 'SELECT pg_notify($1, $2)', values: [PROBE_CHANNEL, token] })
    onProbeSent()
    await received
  }

  /** The next check listens on a new connection. */
  disconnect (): void {
    this.#listening?.then((client) => this.#database.pool.destroy(client), noop)
    this.#listening = undefined
  }

  close (): void {
    this.#isClosed = true
    clearTimeout(this.#pollTimer)
    this.disconnect()
  }

  async #listen (): Promise<CheckedOutClient> {
    const { pool } = this.#database
    const client = await pool.take()
    client.on('error', this.#onTrouble)
    client.on('notification', (message) => {
      if (message.channel === PROBE_CHANNEL) this.#onProbe(message.payload)
      else this.emit('notification', message)
    })

    try {
      const name = client.escapeLiteral(String(this.#applicationName))
      const answer = client.query(`LISTEN ${JOBS_CHANNEL}; LISTEN ${PROBE_CHANNEL}; SET application_name = ${name}`)
      await answerWithin(limits.answerTimeout, client, answer)
    } catch (error) {
      pool.destroy(client)
      throw error
    }

    // Jobs may have come while nobody listened.
    this.#wakeWorker()
    return client
  }

  /** The probes of all workers arrive on one channel, so each has a token. */
  #waitForProbe (token: string): Promise<void> {
    return new Promise((resolve) => {
      this.#onProbe = (received) => {
        if (received === token) resolve()
      }
    })
  }

  #keepPolling (): void {
    if (!this.#isClosed) this.#pollTimer ??= setTimeout(() => this.#poll(), POLL_INTERVAL)
  }

  async #poll (): Promise<void> {
    const isWorkerWaiting = this.listenerCount('notification') > 0
    try {
      if (isWorkerWaiting && await this.#hasDueJobs()) this.#wakeWorker()
    } catch (error) {
      this.#onTrouble(error as Error)
    }
    this.#pollTimer = undefined
    this.#keepPolling()
  }

  async #hasDueJobs (): Promise<boolean> {
    const { rows } = await this.#database.query({ text: HAS_DUE_JOBS, values: [this.#queueName, Date.now()] })
    return rows[0].found
  }

  #wakeWorker (): void {
    this.emit('notification', { channel: JOBS_CHANNEL, payload: this.#queueName })
  }
}
