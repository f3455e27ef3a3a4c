import type { WorkerOptions } from 'bullmq'
import { noop } from '../../support/async'
import type { WorkerConnections } from '../bullmq/backend'
import { toKeepJobs } from '../bullmq/retention'
import { dropConnection, endForGood, reviveIfEnded, type RedisClient } from './client'

/** A worker has one client for its commands, and one on which BullMQ blocks while it waits for a job. */
export class RedisWorkerConnections implements WorkerConnections {
  readonly options: WorkerOptions
  readonly #client: RedisClient
  /** It is missing until the constructor of BullMQ's worker has made it. */
  #blockingClient: RedisClient | undefined
  /** A key that never exists. A check deletes it, to see that the server takes writes. */
  readonly #probeKey: string
  /** Ends the latest check's wait for the blocking client. */
  #onBlockingReady = noop

  /** `monitor` adds to another client the listeners that `client` has already. */
  constructor (
    client: RedisClient,
    monitor: (client: RedisClient) => void,
    queueName: string,
    options: Partial<WorkerOptions>
  ) {
    this.#client = client
    this.#probeKey = `bull:${queueName}:probe`
    this.options = {
      ...options,
      connection: client,
      // BullMQ's scripts take only an object. With anything else, they would leave a finished job running.
      removeOnComplete: toKeepJobs(options.removeOnComplete),
      removeOnFail: toKeepJobs(options.removeOnFail)
    }
    this.#catchBlockingClient(monitor)
  }

  get isUp (): boolean {
    return this.#client.status === 'ready' && this.#blockingClient!.status === 'ready'
  }

  async check (): Promise<void> {
    // A replica would answer a ping.
    await this.#client.del(this.#probeKey)
    // BullMQ itself drops a blocking connection that is silent, but may then wait for ever for the next.
    if (this.#blockingClient!.status !== 'ready') {
      await new Promise<void>((resolve) => { this.#onBlockingReady = resolve })
    }
  }

  reconnect (): void {
    for (const client of this.#clients) {
      // To interrupt a client that is connecting gains nothing, and would end one that is asking its sentinels.
      const isConnecting = client.status === 'connecting' || client.status === 'reconnecting'
      if (client.status === 'end') reviveIfEnded(client)
      else if (!isConnecting) dropConnection(client)
    }
  }

  disconnect (): void {
    for (const client of this.#clients) endForGood(client)
  }

  get #clients (): RedisClient[] {
    return [this.#client, this.#blockingClient].filter((client) => client !== undefined)
  }

  /**
   * BullMQ makes its blocking client by calling `duplicate` on ours.
   * Wrapping that method is the only way to get the copy if the worker's constructor then throws.
   */
  #catchBlockingClient (monitor: (client: RedisClient) => void): void {
    const client = this.#client
    const duplicate: (...args: any[]) => RedisClient = client.duplicate.bind(client)
    const duplicateAndKeep = (...args: unknown[]): RedisClient => {
      const copy = duplicate(...args)
      monitor(copy)
      copy.on('ready', () => this.#onBlockingReady())
      this.#blockingClient = copy
      return copy
    }
    Object.assign(client, { duplicate: duplicateAndKeep })
  }
}
