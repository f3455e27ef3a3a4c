import type { JobsOptions, Queue } from 'bullmq'
import type { Logger } from '../../types/core'
import type { Connection } from '../../types/queue'
import { QueueUnavailable } from './errors'
import { encode } from './format'
import { payloadOf, type Job } from './job'
import { loadBullMq, RedisLink } from './redis'

/** Larger batches save few system calls, and leave Redis idle while the next one fills. */
const BATCH_SIZE = 16

/** Called once: with nothing, or with `FST_DEFER_QUEUE_UNAVAILABLE`. */
export type OnStored = (error: Error | undefined) => void

/** The jobs of requests that were answered in one turn of the event loop. They share one write and one deadline. */
interface Batch {
  readonly jobs: Job[]
  readonly listeners: OnStored[]
}

/** Stores jobs in BullMQ, or says within a deadline that it could not. */
export class Producer {
  readonly #link: RedisLink
  readonly #queue: Queue
  readonly #timeout: number
  #batch: Batch | undefined
  #connecting: Promise<void> | undefined

  constructor (connection: Connection, queueName: string, timeout: number, log: Logger) {
    const { Queue } = loadBullMq()
    this.#timeout = timeout
    // By default ioredis keeps commands until Redis is back, long after their request got its 503.
    this.#link = new RedisLink(connection, {
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
      // Drops the connection to a frozen Redis, so that commands do not pile up on it.
      socketTimeout: timeout,
      disconnectTimeout: 0
    }, log)
    // Each of these would otherwise wait for, or depend on, the first connection.
    this.#queue = new Queue(queueName, { connection: this.#link.client, skipWaitingForReady: true, skipVersionCheck: true, skipMetasUpdate: true })
    this.#queue.on('error', (error) => this.#link.logProblem(error))
  }

  store (jobs: readonly Job[], onStored: OnStored): void {
    if (this.#batch === undefined) setImmediate(() => this.#flush())
    const batch = this.#batch ??= { jobs: [], listeners: [] }
    for (const job of jobs) batch.jobs.push(job)
    batch.listeners.push(onStored)
    if (batch.jobs.length >= BATCH_SIZE) this.#flush()
  }

  async close (): Promise<void> {
    await this.#queue.close()
    this.#link.disconnect()
  }

  #flush (): void {
    if (this.#batch === undefined) return
    const { jobs, listeners } = this.#batch
    this.#batch = undefined

    const settle = (cause?: Error): void => {
      clearTimeout(deadline)
      const error = cause && new QueueUnavailable({ cause: this.#link.redact(cause) })
      for (const onStored of listeners.splice(0)) onStored(error)
    }
    const deadline = setTimeout(() => settle(new Error(`Redis did not answer within ${this.#timeout} ms`)), this.#timeout)

    const stored = this.#link.client.status === 'ready'
      ? this.#write(jobs)
      : this.#nextConnectionAttempt().then(() => listeners.length > 0 ? this.#write(jobs) : undefined)
    stored.then(() => settle(), settle)
  }

  /** `addBulk` costs more than it saves, as ioredis copies every BullMQ script onto each pipeline. Corking gives one write too. */
  #write (jobs: readonly Job[]): Promise<unknown> {
    const { stream } = this.#link.client
    stream.cork()
    queueMicrotask(() => process.nextTick(() => stream.uncork()))
    return Promise.all(jobs.map((job) => {
      const { id, name, attempts, backoff, delay } = job
      const options: JobsOptions = { jobId: id, attempts, backoff }
      if (delay > 0) options.delay = Math.ceil(delay)
      return this.#queue.add(name, encode(payloadOf(job)), options)
    }))
  }

  /** Waiting for one attempt carries a request over the boot or a dropped connection, yet fails it soon in an outage. */
  #nextConnectionAttempt (): Promise<void> {
    const { client } = this.#link
    this.#connecting ??= new Promise((resolve) => {
      const settle = (): void => {
        client.off('ready', settle).off('close', settle)
        this.#connecting = undefined
        resolve()
      }
      client.on('ready', settle).on('close', settle)
    })
    return this.#connecting
  }
}
