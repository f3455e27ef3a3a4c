import type { Queue } from 'bullmq'
import type { Logger } from '../../types/core'
import type { Connection } from '../../types/queue'
import { QueueUnavailable } from './errors'
import { encode } from './format'
import { payloadOf, type Job } from './job'
import { loadBullMq, RedisLink } from './redis'

function toBullMq (job: Job): Parameters<Queue['addBulk']>[0][number] {
  const { id, name, attempts, backoff, delay } = job
  return { name, data: encode(payloadOf(job)), opts: { jobId: id, attempts, backoff, delay: Math.ceil(delay) } }
}

/** Stores jobs in BullMQ, or says within a deadline that it could not. */
export class Producer {
  readonly #link: RedisLink
  readonly #queue: Queue
  readonly #timeout: number
  /** The jobs of all the requests that were answered in this turn of the event loop. They share one round trip. */
  #batch: { jobs: Job[], stored: Promise<void> } | undefined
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

  /** Rejects with `FST_DEFER_QUEUE_UNAVAILABLE`. */
  store (jobs: readonly Job[]): Promise<void> {
    const batch = this.#batch ??= this.#openBatch()
    for (const job of jobs) batch.jobs.push(job)
    return batch.stored
  }

  async close (): Promise<void> {
    await this.#queue.close()
    this.#link.disconnect()
  }

  #openBatch (): { jobs: Job[], stored: Promise<void> } {
    const jobs: Job[] = []
    const stored = new Promise<void>((resolve, reject) => {
      let expired = false
      const fail = (error: Error): void => reject(new QueueUnavailable({ cause: this.#link.redact(error) }))
      const deadline = setTimeout(() => {
        expired = true
        fail(new Error(`Redis did not answer within ${this.#timeout} ms`))
      }, this.#timeout)

      const send = async (): Promise<void> => {
        this.#batch = undefined
        if (this.#link.client.status !== 'ready') await this.#nextConnectionAttempt()
        if (!expired) await this.#queue.addBulk(jobs.map(toBullMq))
      }
      setImmediate(() => send().then(resolve, fail).finally(() => clearTimeout(deadline)))
    })
    return { jobs, stored }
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
