import type { Telemetry, WorkerOptions } from 'bullmq'
import type { RedisOptions } from 'ioredis'
import type { Logger } from '../../../types/core'
import { noop } from '../../support/async'
import { onDeadline } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'
import { Backend, type Producer, type WorkerLink } from '../bullmq/backend'
import { loadIoredis } from '../bullmq/peers'
import { isCluster, isDemoted, isReady, type Client } from './client'
import { RedisLink } from './link'
import { askSafely, createClient, givenOptions, type Purpose, type RedisTarget } from './options'
import { RedisProducer } from './producer'

/** What ioredis takes from `reconnectOnError` to reconnect and then send the command again. */
const RECONNECT_AND_RESEND = 2

/** Redis words this differently for each command and script. */
const OUT_OF_MEMORY = 'OOM command not allowed'

const FULL = `${OUT_OF_MEMORY}: Redis is full, so jobs can be neither stored nor run. ` +
  'Raise its maxmemory, or delete other data. Do not let it evict keys, which would lose jobs.'

export class RedisBackend extends Backend {
  readonly name = 'Redis'
  readonly keepsJsonAsText = false
  readonly queueName: string
  protected readonly password: RedisOptions['password']
  /**
   * A command that finds no connection only follows from another error, which it would hide.
   * A worker that may not run INFO starts again without it.
   */
  protected readonly noise = /enableOfflineQueue|NOPERM.*'info'/
  readonly #target: RedisTarget

  constructor (target: RedisTarget, queueName: string, log: Logger) {
    super('ioredis', log)
    // A missing package has to fail the boot, and not the first connection.
    if (target.kind === 'options') loadIoredis()
    this.#target = target
    this.password = givenOptions(target).password

    // On a Cluster, all the keys of a queue have to be in one slot.
    const isOnCluster = target.kind === 'client' && isCluster(target.client)
    const hasHashTag = /\{.+\}/.test(queueName)
    this.queueName = isOnCluster && !hasHashTag ? `{${queueName}}` : queueName
  }

  openProducer (telemetry: Telemetry | undefined): Producer {
    const client = this.#connect('producer', noop)
    const queue = new this.bullMq.Queue(this.queueName, {
      connection: client,
      telemetry,
      // Each of these steps would wait for the first connection, or depend on it.
      skipWaitingForReady: true,
      skipVersionCheck: true,
      skipMetasUpdate: true
    })
    // The queue only repeats the errors of its client.
    queue.on('error', noop)
    return new RedisProducer(client, queue, this)
  }

  openWorkerLink (
    given: Partial<WorkerOptions>,
    onTrouble: (error: Error) => void,
    lastFailure: Error | undefined
  ): WorkerLink {
    // The version check needs INFO. Without it BullMQ takes Redis to be old, and times delays only to the second.
    const isInfoForbidden = lastFailure?.message.includes('NOPERM') === true
    const options = isInfoForbidden ? { ...given, skipVersionCheck: true } : given
    return new RedisLink(this.#connect('worker', onTrouble), (copy) => this.#watch(copy), this.queueName, options)
  }

  override redact (error: Error & { lastNodeError?: Error }): Error {
    // A Cluster says only that it could not read its slots, and keeps the reason apart.
    const { lastNodeError } = error
    const redacted = super.redact(lastNodeError ? new Error(`${error.message} ${lastNodeError.message}`) : error)
    return redacted.message.includes(OUT_OF_MEMORY) ? new Error(FULL) : redacted
  }

  #connect (purpose: Purpose, onDemoted: (error: Error) => void): Client {
    const given = givenOptions(this.#target)
    const client = createClient(this.#target, purpose, (error) => {
      // The user may ask for a new connection, but not for a resend: that would repeat a refused command for ever.
      if (!isDemoted(error)) return Boolean(askSafely(() => given.reconnectOnError?.(error)))

      const problem = new Error('the server is read-only, as a replica is')
      this.onProblem(problem)
      onDemoted(problem)
      // The producer sends its command again by itself, if its request still waits.
      return purpose === 'worker' ? RECONNECT_AND_RESEND : true
    })
    this.#watch(client)
    return client
  }

  /** Logs what happens to a client's connections, and drops those that are of no use. */
  #watch (client: Client): void {
    client.on('error', (error: Error & { command?: { name: string } }) => {
      // ioredis would carry on in database 0.
      if (error.command?.name === 'select' && !isCluster(client)) client.stream.destroy()
      this.onProblem(error)
    })

    // ioredis has no limit for a server that accepts the connection and then says nothing.
    let cancelDeadline = noop
    client.on('connect', () => {
      const { answerTimeout } = limits
      cancelDeadline()
      cancelDeadline = onDeadline(answerTimeout, () => {
        this.onProblem(new Error(`Redis did not answer within ${answerTimeout} ms, or is still loading its data`))
        client.disconnect(true)
      })
    })
    client.on('close', () => cancelDeadline())
    client.on('ready', () => {
      cancelDeadline()
      if (isReady(client)) this.onConnected()
    })
  }
}
