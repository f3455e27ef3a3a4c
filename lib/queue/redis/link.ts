import type { KeepJobs, WorkerOptions } from 'bullmq'
import type { WorkerLink } from '../bullmq/backend'
import { endForGood, reviveIfEnded, type Client } from './client'

/** A worker's way to Redis: one client for its commands, and one on which BullMQ blocks while it waits for a job. */
export class RedisLink implements WorkerLink {
  readonly options: WorkerOptions
  readonly #client: Client
  /** BullMQ makes it when the worker is made. */
  #blockingClient: Client | undefined
  readonly #probeKey: string
  /** Ends the latest check's wait for the blocking client. */
  #onBlockingReady: (() => void) | undefined

  /** `watch` adds to a client the listeners that `client` has already. */
  constructor (client: Client, watch: (client: Client) => void, queueName: string, options: Partial<WorkerOptions>) {
    this.#client = client
    this.#probeKey = `bull:${queueName}:probe`
    this.options = {
      ...options,
      connection: client,
      removeOnComplete: toKeepJobs(options.removeOnComplete),
      removeOnFail: toKeepJobs(options.removeOnFail)
    }

    // BullMQ copies the client for blocking. Only here can the copy be had, even if the worker's constructor throws.
    const duplicate: (...args: any[]) => Client = client.duplicate.bind(client)
    const duplicateAndKeep = (...args: unknown[]): Client => {
      const copy = duplicate(...args)
      watch(copy)
      copy.on('ready', () => this.#onBlockingReady?.())
      this.#blockingClient = copy
      return copy
    }
    Object.assign(client, { duplicate: duplicateAndKeep })
  }

  get isUp (): boolean {
    return this.#client.status === 'ready' && this.#blockingClient!.status === 'ready'
  }

  async check (): Promise<void> {
    // Unlike a ping, a write fails on a replica.
    await this.#client.del(this.#probeKey)
    // BullMQ itself drops a blocking connection that is silent, but may then wait for ever for the next.
    if (this.#blockingClient!.status !== 'ready') {
      await new Promise<void>((resolve) => { this.#onBlockingReady = resolve })
    }
  }

  reconnect (): void {
    for (const client of this.#clients) {
      // Cutting an attempt short gains nothing, and ends a client that is asking its sentinels.
      const isTrying = client.status === 'connecting' || client.status === 'reconnecting'
      if (client.status === 'end') reviveIfEnded(client)
      else if (!isTrying) client.disconnect(true)
    }
  }

  disconnect (): void {
    for (const client of this.#clients) endForGood(client)
  }

  get #clients (): Client[] {
    return [this.#client, this.#blockingClient].filter((client) => client !== undefined)
  }
}

/** BullMQ's scripts take only an object. With anything else, they would leave a finished job running. */
function toKeepJobs (given: KeepJobs | number | boolean | undefined): KeepJobs | undefined {
  if (given === true) return { count: 0 }
  if (given === false || given === Infinity) return undefined
  return typeof given === 'number' ? { count: given } : given
}
