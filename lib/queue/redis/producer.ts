import type { Queue } from 'bullmq'
import type { Redis } from 'ioredis'
import type { JobRecord } from '../../../types/queue'
import { nextMicrotask } from '../../support/async'
import type { Backend } from '../bullmq/backend'
import { addOne, type NewJob, type Producer } from '../bullmq/producer'
import type { Page } from '../jobs/store'
import { dropConnection, endForGood, isReadOnlyError, isReady, reviveIfEnded, type RedisClient } from './client'
import { listJobs } from './list'

/** Sets a key to ARGV[2] for ARGV[3] milliseconds, if its value is still ARGV[1]. A missing key counts as empty. */
const SWAP_MARK = `
  if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
  redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
  return 1`

const WAITING_STATES = ['waiting', 'prioritized', 'delayed']

/**
 * BullMQ's own removal would also take a job that has just been retried.
 * The keys are the sets of completed and of failed jobs, and then those of the job itself.
 */
const REMOVE_FINISHED = `
  if redis.call('ZREM', KEYS[1], ARGV[1]) + redis.call('ZREM', KEYS[2], ARGV[1]) == 0 then return 0 end
  redis.call('DEL', unpack(KEYS, 3))
  return 1`

/** The endings of the keys that BullMQ may keep for one job. */
const JOB_KEY_SUFFIXES = ['', ':logs', ':dependencies', ':processed', ':failed', ':unsuccessful']

/** The score of a delayed job is its due time multiplied by this, plus its place within that millisecond. */
const SCORES_PER_MILLISECOND = 0x1000

/** Stores and reads jobs over one connection to Redis. */
export class RedisProducer implements Producer {
  readonly concurrency = 512
  readonly #client: RedisClient
  readonly #queue: Queue
  readonly #backend: Backend
  /** Shared by all the calls that wait for the connection. */
  #nextStatus: Promise<void> | undefined
  #isCorked = false

  constructor (client: RedisClient, queue: Queue, backend: Backend) {
    this.#client = client
    this.#queue = queue
    this.#backend = backend
  }

  /** A primary that has become a replica has written nothing, so the new primary is asked at once. */
  use<Result> (fn: (queue: Queue) => Promise<Result>): Promise<Result> {
    return this.#useOnce(fn).catch((error) => {
      if (isReadOnlyError(error)) return this.#useOnce(fn)
      throw error
    })
  }

  /**
   * `addBulk` costs more than it saves, because ioredis copies every BullMQ script onto each pipeline.
   * Corking the socket sends the jobs in one write too.
   */
  add (queue: Queue, jobs: NewJob[]): Promise<unknown> {
    if (!this.#isCorked) this.#cork()
    if (jobs.length === 1) return addOne(queue, jobs[0]!)
    return Promise.all(jobs.map((job) => addOne(queue, job)))
  }

  list (queue: Queue, page: Page): Promise<JobRecord[]> {
    return listJobs(this.#client, queue, page)
  }

  /** BullMQ would remove a finished job too, so this looks at the state first. */
  async cancel (queue: Queue, id: string): Promise<boolean> {
    const isWaiting = async (): Promise<boolean> => WAITING_STATES.includes(await queue.getJobState(id))
    if (!await isWaiting()) return false
    // The second look goes in one write with the removal, so that no worker comes between them.
    this.#cork()
    const [wasWaiting, removedCount] = await Promise.all([isWaiting(), queue.remove(id)])
    return wasWaiting && removedCount === 1
  }

  async remove (queue: Queue, id: string): Promise<boolean> {
    const names = ['completed', 'failed', ...JOB_KEY_SUFFIXES.map((suffix) => id + suffix)]
    const keys = names.map((name) => queue.toKey(name))
    const removedCount = await this.#client.eval(REMOVE_FINISHED, keys.length, ...keys, id)
    return removedCount === 1
  }

  async dueTimeOf (queue: Queue, id: string): Promise<number | undefined> {
    const score = await this.#client.zscore(queue.toKey('delayed'), id)
    return score === null ? undefined : Math.floor(Number(score) / SCORES_PER_MILLISECOND)
  }

  async readLatestDebounced (queue: Queue, key: string): Promise<string | undefined> {
    return await queue.getDeduplicationJobId(key) ?? undefined
  }

  async readMark (queue: Queue, key: string): Promise<string | undefined> {
    return await this.#client.get(queue.toKey(key)) ?? undefined
  }

  async swapMark (queue: Queue, key: string, from: string | undefined, to: string, ms: number): Promise<boolean> {
    const changedCount = await this.#client.eval(SWAP_MARK, 1, queue.toKey(key), from ?? '', to, ms)
    return changedCount === 1
  }

  /** Answers come in order, so every later one on this connection would be late too. */
  onTimeout (): void {
    // When many commands are late together, only the first finds the client ready.
    if (isReady(this.#client)) dropConnection(this.#client)
  }

  async close (): Promise<void> {
    await this.#queue.close()
    endForGood(this.#client)
  }

  /** Buffers the socket's writes until the end of this tick. A Cluster has no single socket to do that on. */
  #cork (): void {
    const { stream } = this.#client as Partial<Redis>
    this.#isCorked = true
    stream?.cork()
    // BullMQ writes in microtasks. A tick that is scheduled from a microtask comes after all of them.
    nextMicrotask().then(() => process.nextTick(() => {
      this.#isCorked = false
      stream?.uncork()
    }))
  }

  /**
   * Waits for one attempt to connect, if there is no connection.
   * That carries a request over the boot or a dropped connection, and still fails it soon in an outage.
   */
  async #useOnce<Result> (fn: (queue: Queue) => Promise<Result>): Promise<Result> {
    const client = this.#client
    reviveIfEnded(client)
    const isAboutToClose = client.status === 'ready' && !isReady(client)
    if (isAboutToClose) await this.#untilReadyOrClosed()
    if (!isReady(client)) await this.#untilReadyOrClosed()
    if (!isReady(client)) throw this.#backend.problem ?? new Error('Redis closed the connection')
    return fn(this.#queue)
  }

  #untilReadyOrClosed (): Promise<void> {
    const client = this.#client
    this.#nextStatus ??= new Promise((resolve) => {
      const settle = (): void => {
        client.off('ready', settle).off('close', settle).off('end', settle)
        this.#nextStatus = undefined
        resolve()
      }
      client.on('ready', settle).on('close', settle).on('end', settle)
    })
    return this.#nextStatus
  }
}
