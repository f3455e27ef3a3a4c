import type { Redis, RedisOptions } from 'ioredis'
import type { Logger } from '../../types/core'
import type { Connection } from '../../types/queue'
import { MissingPeer } from './errors'

const MAX_RECONNECT_DELAY = 500

/** Loads an optional peer dependency. */
function load (name: 'bullmq' | 'ioredis'): any {
  try {
    require.resolve(name)
  } catch {
    throw new MissingPeer(name)
  }
  return require(name)
}

export function loadBullMq (): typeof import('bullmq') {
  return load('bullmq')
}

/** A Redis client that reconnects for ever, and reports without giving anything away. */
export class RedisLink {
  readonly client: Redis
  readonly #log: Logger
  #duplicate: Redis | undefined
  #lastProblem: string | undefined

  /** `required` overrides the user's options. */
  constructor (connection: Connection, required: RedisOptions, log: Logger) {
    const { Redis: Client }: typeof import('ioredis') = load('ioredis')
    const retryStrategy = (attempt: number): number => Math.min(attempt * 50, MAX_RECONNECT_DELAY)
    const options = { retryStrategy, ...(typeof connection === 'object' && connection), lazyConnect: false, ...required }
    this.client = (typeof connection === 'string' ? new Client(connection, options) : new Client(options)) as Redis
    this.#log = log

    // BullMQ's worker opens a second connection, and leaves it open if its constructor then throws.
    const duplicate = this.client.duplicate.bind(this.client) as (override?: RedisOptions) => Redis
    this.client.duplicate = ((override?: RedisOptions) => (this.#duplicate = duplicate(override))) as Redis['duplicate']

    this.client.on('error', (error) => this.logProblem(error))
    this.client.on('ready', () => {
      if (this.#lastProblem !== undefined) log.info('fastify-defer: Redis is back')
      this.#lastProblem = undefined
    })
  }

  disconnect (): void {
    this.client.disconnect()
    this.#duplicate?.disconnect()
  }

  /** An error of ioredis carries the arguments of its command, which may be the password or a payload. */
  redact (error: Error & { code?: string }): Error {
    const { password } = this.client.options
    // A name with several addresses that all refuse gives one error with no message.
    const message = (error.message || String(error.code)).replace(/, with args beginning with:.*/s, '')
    return Object.assign(new Error(password ? message.replaceAll(password, '***') : message), { code: error.code })
  }

  /** An outage repeats its error with every reconnection, so only a change is logged. */
  logProblem (error: Error): void {
    const err = this.redact(error)
    if (err.message !== this.#lastProblem) this.#log.error({ err }, 'fastify-defer: Redis error')
    this.#lastProblem = err.message
  }
}
