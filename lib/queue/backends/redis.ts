import type { Queue, Telemetry, WorkerOptions } from 'bullmq'
import type { Cluster, Redis, RedisOptions } from 'ioredis'
import type { Logger } from '../../../types/core'
import type { JobRecord } from '../../../types/queue'
import { nextMicrotask, noop } from '../../support/async'
import type { Page } from '../stores/store'
import { addOne, Backend, type NewJob, type Producer, type WorkerLink } from './backend'
import type { Target } from './connection'
import { loadIoredis } from './peers'
import { listJobs } from './redis-list'

const MAX_RECONNECT_DELAY = 500

const kOnReady = Symbol('fastify-defer.onReady')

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

function isReady (client: Client): boolean {
  return client.status === 'ready' && (isCluster(client) || client.stream.writable)
}

/** In an outage BullMQ waits to reconnect, and does so if the client ends meanwhile. Its retries would keep the process alive. */
function endForGood (client: Client): void {
  client.connect = () => Promise.reject(new Error('the worker has closed'))
  client.disconnect()
}

/** Only the latest check waits, so that an outage piles up no listeners. */
function whenReady (client: Client & { [kOnReady]?: () => void }): Promise<void> | undefined {
  if (client[kOnReady] !== undefined) client.off('ready', client[kOnReady])
  if (client.status !== 'ready') return new Promise((resolve) => { client.once('ready', client[kOnReady] = resolve) })
}

const SWAP_MARK = "if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) return 1"

class RedisProducer implements Producer {
  readonly width = 512
  readonly #client: Client
  readonly #queue: Queue
  readonly #backend: Backend
  #connecting: Promise<void> | undefined
  #isCorked = false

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
    if (!this.#isCorked) this.#cork()
    return jobs.length === 1 ? addOne(queue, jobs[0]!) : Promise.all(jobs.map((job) => addOne(queue, job)))
  }

  list (queue: Queue, page: Page): Promise<JobRecord[]> {
    return listJobs(this.#client, queue, page)
  }

  /** BullMQ would remove a finished job too. The second look goes in one write with the removal, so no worker comes between. */
  async cancel (queue: Queue, id: string): Promise<boolean> {
    const waits = async (): Promise<boolean> => ['waiting', 'prioritized', 'delayed'].includes(await queue.getJobState(id))
    if (!await waits()) return false
    this.#cork()
    const [didWait, removed] = await Promise.all([waits(), queue.remove(id)])
    return didWait && removed === 1
  }

  async readMark (queue: Queue, key: string): Promise<string | undefined> {
    return await this.#client.get(queue.toKey(key)) ?? undefined
  }

  async swapMark (queue: Queue, key: string, from: string | undefined, to: string, ms: number): Promise<boolean> {
    return await this.#client.eval(SWAP_MARK, 1, queue.toKey(key), from ?? '', to, ms) === 1
  }

  /** Answers come in order, so all that follows on this connection would be late too. */
  reset (): void {
    if (isReady(this.#client)) this.#client.disconnect(true) // once, however many commands are late
  }

  async close (): Promise<void> {
    await this.#queue.close()
    this.#client.disconnect()
  }

  #cork (): void {
    const { stream } = this.#client as Partial<Redis>
    this.#isCorked = true
    stream?.cork()
    // A tick that a microtask schedules runs once all the microtasks have, and with them BullMQ's writes.
    nextMicrotask().then(() => process.nextTick(() => {
      this.#isCorked = false
      stream?.uncork()
    }))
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
