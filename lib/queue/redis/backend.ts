import type { Telemetry, WorkerOptions } from 'bullmq'
import type { RedisOptions } from 'ioredis'
import type { Logger } from '../../../types/core'
import { noop } from '../../support/async'
import { Backend, type WorkerConnections } from '../bullmq/backend'
import { onDeadline } from '../bullmq/deadline'
import { limits } from '../bullmq/limits'
import { loadIoredis } from '../bullmq/peers'
import type { Producer } from '../bullmq/producer'
import { dropConnection, isCluster, isReadOnlyError, isReady, type RedisClient } from './client'
import { askSafely, createClient, givenOptions, type Purpose, type RedisTarget } from './options'
import { RedisProducer } from './producer'
import { RedisWorkerConnections } from './worker-connections'

/** What ioredis takes from `reconnectOnError` to reconnect and then send the command again. */
const RECONNECT_AND_RESEND = 2

/** Redis words this differently for each command and script. */
const OUT_OF_MEMORY = 'OOM command not allowed'

const FULL_MESSAGE = `${OUT_OF_MEMORY}: Redis is full, so jobs can be neither stored nor run. ` +
  'Raise its maxmemory, or delete other data. Do not let it evict keys, which would lose jobs.'

/** Makes the queue's own clients of Redis, and logs their errors. */
export class RedisBackend extends Backend {
  readonly name = 'Redis'
  readonly payloadForm = 'value'
  readonly queueName: string
  protected readonly password: RedisOptions['password']
  /**
   * A command that finds no connection fails because of another error, which is the one to log.
   * A worker that may not run INFO starts again without it, so that is no fault.
   */
  protected readonly noise = /enableOfflineQueue|NOPERM.*'info'/
  readonly #target: RedisTarget

  constructor (target: RedisTarget, queueName: string, log: Logger) {
    super('ioredis', log)
    // A missing package has to fail the boot, and not the first connection.
    if (target.kind === 'options') loadIoredis()
    this.#target = target
    this.password = givenOptions(target).password

    // On a Cluster, all the keys of a queue have to be in one hash slot.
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

  openWorkerConnections (
    given: Partial<WorkerOptions>,
    onTrouble: (error: Error) => void,
    lastFailure: Error | undefined
  ): WorkerConnections {
    // The version check needs INFO. Without it BullMQ takes Redis to be old, and times delays only to the second.
    const isInfoForbidden = lastFailure?.message.includes('NOPERM') === true
    const options = isInfoForbidden ? { ...given, skipVersionCheck: true } : given
    const client = this.#connect('worker', onTrouble)
    return new RedisWorkerConnections(client, (copy) => this.#monitor(copy), this.queueName, options)
  }

  override redact (error: Error & { lastNodeError?: Error }): Error {
    // A Cluster says only that it could not read its hash slots, and keeps the reason apart.
    const { lastNodeError } = error
    const withReason = lastNodeError ? new Error(`${error.message} ${lastNodeError.message}`) : error
    const redacted = super.redact(withReason)
    return redacted.message.includes(OUT_OF_MEMORY) ? new Error(FULL_MESSAGE) : redacted
  }

  #connect (purpose: Purpose, onReadOnly: (error: Error) => void): RedisClient {
    const given = givenOptions(this.#target)
    const client = createClient(this.#target, purpose, (error) => {
      // The user may ask for a new connection, but not for a resend: that would repeat a refused command for ever.
      if (!isReadOnlyError(error)) return Boolean(askSafely(() => given.reconnectOnError?.(error)))

      const problem = new Error('the server is read-only, as a replica is')
      this.onProblem(problem)
      onReadOnly(problem)
      // The producer sends its command again by itself, if its request still waits.
      return purpose === 'worker' ? RECONNECT_AND_RESEND : true
    })
    this.#monitor(client)
    return client
  }

  /** Logs what happens to a client's connections, and drops those that are of no use. */
  #monitor (client: RedisClient): void {
    client.on('error', (error: Error & { command?: { name: string } }) => {
      // ioredis would carry on in database 0.
      const isDatabaseRefused = error.command?.name === 'select'
      if (isDatabaseRefused && !isCluster(client)) client.stream.destroy()
      this.onProblem(error)
    })

    // ioredis has no limit for a server that accepts the connection and then says nothing.
    let cancelDeadline = noop
    client.on('connect', () => {
      const { answerTimeout } = limits
      cancelDeadline()
      cancelDeadline = onDeadline(answerTimeout, () => {
        this.onProblem(new Error(`Redis did not answer within ${answerTimeout} ms, or is still loading its data`))
        dropConnection(client)
      })
    })
    client.on('close', () => cancelDeadline())
    client.on('ready', () => {
      cancelDeadline()
      if (isReady(client)) this.onConnected()
    })
  }
}
