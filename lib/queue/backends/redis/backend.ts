import type { Telemetry, WorkerOptions } from 'bullmq'
import type { Redis, RedisOptions } from 'ioredis'
import type { Logger } from '../../../../types/core'
import { noop } from '../../../support/async'
import { Backend, type Producer, type WorkerLink } from '../backend'
import type { Target } from '../connection'
import { loadIoredis } from '../peers'
import { endForGood, isCluster, isDemoted, isReady, whenReady, type Client } from './client'
import { RedisProducer } from './producer'

const MAX_RECONNECT_DELAY = 500

const retryStrategy = (attempt: number): number => Math.min(attempt * 50, MAX_RECONNECT_DELAY)

export class RedisBackend extends Backend {
  readonly name = 'Redis'
  readonly keepsJsonAsText = false
  readonly queueName: string
  protected readonly password: RedisOptions['password']
  /** The first follows from another error, which it would hide. A worker that meets the second starts again without INFO. */
  protected readonly noise = /enableOfflineQueue|NOPERM.*'info'/
  /** The user's own options. */
  readonly #options: RedisOptions
  readonly #create: (required: RedisOptions) => Client

  /** A client of the user's is only copied, because storing and working each need settings of their own. */
  constructor (target: Exclude<Target, { kind: 'postgres' }>, queueName: string, log: Logger) {
    super('ioredis', log)
    this.queueName = queueName
    if (target.kind === 'options') {
      const Client = loadIoredis()
      this.#options = target.options
      this.#create = (required) => new Client({ retryStrategy, ...target.options, ...required } as {})
    } else if (isCluster(target.client)) {
      const { client } = target
      this.#options = client.options.redisOptions ?? {}
      this.#create = ({ enableOfflineQueue, lazyConnect, ...required }) => client.duplicate([], { enableOfflineQueue, lazyConnect, redisOptions: { ...client.options.redisOptions, ...required } as {} })
      // All the keys of a queue have to be in one slot.
      if (!/\{.+\}/.test(queueName)) this.queueName = `{${queueName}}`
    } else {
      const { client } = target
      this.#options = client.options
      this.#create = (required) => client.duplicate({ db: client.condition?.select ?? client.options.db, ...required } as {})
    }
    this.password = this.#options.password
  }

  openProducer (telemetry: Telemetry | undefined): Producer {
    // By default ioredis keeps commands until Redis is back, long after their request got its 503.
    const client = this.#connect({ enableOfflineQueue: false, autoResendUnfulfilledCommands: false, maxRetriesPerRequest: 0 }, 1)
    // Each of these would otherwise wait for, or depend on, the first connection.
    const queue = new this.bullMq.Queue(this.queueName, { connection: client, telemetry, skipWaitingForReady: true, skipVersionCheck: true, skipMetasUpdate: true })
    return new RedisProducer(client, queue.on('error', noop), this) // its errors are those of the client
  }

  openWorkerLink (options: Partial<WorkerOptions>, _onTrouble: unknown, lastFailure: Error | undefined): WorkerLink {
    const client = this.#connect({ enableOfflineQueue: true, maxRetriesPerRequest: null }, 2)
    const clients = [client]
    // BullMQ's worker opens a second connection, and leaves it open if its constructor then throws.
    const duplicate = client.duplicate.bind(client) as (...args: unknown[]) => Client
    client.duplicate = ((...args: unknown[]) => clients[clients.push(this.#guard(duplicate(...args))) - 1]) as never
    return {
      // The check needs INFO. Without it BullMQ takes Redis to be old, and times delays only to the second.
      options: { ...options, connection: client, ...(lastFailure?.message.includes('NOPERM') && { skipVersionCheck: true }) },
      get isUp () { return client.status === 'ready' },
      // A write finds a replica too. BullMQ itself drops a blocking connection that is silent, but may then wait for ever for the next.
      check: () => Promise.all([client.del(`bull:${this.queueName}:probe`), ...clients.slice(1).map(whenReady)]),
      reconnect: () => clients.forEach((each) => each.status === 'end' ? each.connect().catch(noop) : each.disconnect(true)),
      disconnect: () => clients.forEach(endForGood)
    }
  }

  /** `afterDemotion` is for ioredis: 1 to reconnect, 2 to send the command again as well. */
  #connect (required: RedisOptions, afterDemotion: 1 | 2): Client {
    const reconnectOnError = (error: Error): boolean | 1 | 2 => {
      if (!isDemoted(error)) return this.#options.reconnectOnError?.(error) ?? false
      this.onProblem(new Error('the server is read-only, as a replica is'))
      return afterDemotion
    }
    const client = this.#guard(this.#create({ ...required, reconnectOnError, lazyConnect: false, disconnectTimeout: 0 }))
    return client.on('ready', () => isReady(client) && this.onConnected())
  }

  #guard (client: Client): Client {
    return client.on('error', (error: Error & { command?: { name: string } }) => {
      // ioredis would carry on in database 0.
      if (error.command?.name === 'select') (client as Redis).stream.destroy()
      this.onProblem(error)
    })
  }
}
