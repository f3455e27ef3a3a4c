import type { Queue, Telemetry } from 'bullmq'
import type { Cluster, Redis, RedisOptions } from 'ioredis'
import type { Logger } from '../../../types/core'
import { nextMicrotask, noop } from '../../support/async'
import { addOne, Backend, type NewJob, type Producer, type WorkerLink } from './backend'
import type { Target } from './connection'
import { loadIoredis } from './peers'

const MAX_RECONNECT_DELAY = 500

type Client = Redis | Cluster

const isCluster = (client: Client): client is Cluster => client.isCluster

/** After a failover behind one address, the old primary keeps its clients and answers this for ever. */
const isDemoted = (error: Error): boolean => error.message.includes('READONLY')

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

  openWorkerLink (lastFailure: Error | undefined): WorkerLink {
    const client = this.#connect({ enableOfflineQueue: true, maxRetriesPerRequest: null }, 2)
    const clients = [client]
    // BullMQ's worker opens a second connection, and leaves it open if its constructor then throws.
    const duplicate = client.duplicate.bind(client) as (...args: unknown[]) => Client
    client.duplicate = ((...args: unknown[]) => clients[clients.push(this.#guard(duplicate(...args))) - 1]) as never
    return {
      // The check needs INFO. Without it BullMQ takes Redis to be old, and times delays only to the second.
      options: { connection: client, ...(lastFailure?.message.includes('NOPERM') && { skipVersionCheck: true }) },
      disconnect: () => clients.forEach((each) => each.disconnect())
    }
  }

  /** `afterDemotion` is for ioredis: 1 to reconnect, 2 to send the command again as well. */
  #connect (required: RedisOptions, afterDemotion: 1 | 2): Client {
    const reconnectOnError = (error: Error): boolean | 1 | 2 => isDemoted(error) ? afterDemotion : this.#options.reconnectOnError?.(error) ?? false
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

function isReady (client: Client): boolean {
  return client.status === 'ready' && (isCluster(client) || client.stream.writable)
}

class RedisProducer implements Producer {
  readonly #client: Client
  readonly #queue: Queue
  readonly #backend: Backend
  #connecting: Promise<void> | undefined

  constructor (client: Client, queue: Queue, backend: Backend) {
    this.#client = client
    this.#queue = queue
    this.#backend = backend
  }

  /** A demoted primary has written nothing, so its successor is asked at once. */
  use<Result> (fn: (queue: Queue) => Promise<Result>): Promise<Result> {
    return this.#useOnce(fn).catch((error) => isDemoted(error) ? this.#useOnce(fn) : Promise.reject(error))
  }

  /** `addBulk` costs more than it saves, as ioredis copies every BullMQ script onto each pipeline. Corking gives one write too. */
  add (queue: Queue, jobs: NewJob[]): Promise<unknown> {
    const { stream } = this.#client as Partial<Redis>
    stream?.cork()
    // A tick that a microtask schedules runs once all the microtasks have, and with them BullMQ's writes.
    nextMicrotask().then(() => process.nextTick(() => stream?.uncork()))
    return Promise.all(jobs.map((job) => addOne(queue, job)))
  }

  reset (): void {
    this.#client.disconnect(true)
  }

  async close (): Promise<void> {
    await this.#queue.close()
    this.#client.disconnect()
  }

  /** Waiting for one attempt carries a request over the boot or a dropped connection, yet fails it soon in an outage. */
  async #useOnce<Result> (fn: (queue: Queue) => Promise<Result>): Promise<Result> {
    const client = this.#client
    if (client.status === 'ready' && !isReady(client)) await this.#nextChange() // it is only now closing
    if (!isReady(client)) await this.#nextChange()
    if (!isReady(client)) throw this.#backend.problem ?? new Error('Redis closed the connection')
    return fn(this.#queue)
  }

  #nextChange (): Promise<void> {
    const client = this.#client
    return (this.#connecting ??= new Promise((resolve) => {
      const settle = (): void => {
        client.off('ready', settle).off('close', settle)
        this.#connecting = undefined
        resolve()
      }
      client.on('ready', settle).on('close', settle)
    }))
  }
}
