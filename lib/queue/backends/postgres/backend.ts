import { Socket } from 'node:net'
import type { Queue, Telemetry } from 'bullmq'
import type { ClientConfig } from 'pg'
import type { Logger } from '../../../../types/core'
import { noop } from '../../../support/async'
import { addOne, Backend, type NewJob, type Producer, type WorkerLink } from '../backend'
import { loadPg } from '../peers'

const CONNECT_TIMEOUT = 10_000

/** For so few, `addBulk` costs the server more than the round trips that it saves. */
const FEW_JOBS = 16

export class PostgresBackend extends Backend {
  readonly name = 'PostgreSQL'
  readonly keepsJsonAsText = true
  readonly queueName: string
  protected readonly password: string
  protected readonly noise = undefined
  readonly #config: object

  constructor (url: URL, queueName: string, log: Logger) {
    super('pg', log)
    this.queueName = queueName
    this.password = url.searchParams.get('password') ?? decodeURIComponent(url.password)

    /** A client that loses its connection while BullMQ migrates with it has no listener, and would end the process. */
    class Client extends loadPg().Client {
      constructor (config: ClientConfig) {
        super(config)
        this.on('error', noop)
      }
    }

    // In the URL, `options` would take the place of those with which BullMQ chooses its schema.
    const options = url.searchParams.get('options') ?? undefined
    if (options !== undefined) url.searchParams.delete('options')
    this.#config = { connectionString: url.href, options, Client, migrate: true, keepAlive: true, connectionTimeoutMillis: CONNECT_TIMEOUT }
  }

  openProducer (telemetry: Telemetry | undefined): Producer {
    return new PostgresProducer(this, () => {
      const { options, factory, disconnect } = this.openWorkerLink()
      const queue: Queue = new this.bullMq.Queue(this.queueName, { ...options, telemetry, skipMetasUpdate: true }, factory)
      return { queue: queue.on('error', this.onProblem), disconnect }
    })
  }

  /** It owns the sockets, because a pool ends only once the server has answered all that it was asked. */
  openWorkerLink (): WorkerLink {
    const sockets = new Set<Socket>()
    function stream (): Socket {
      const socket = new Socket()
      sockets.add(socket.once('close', () => sockets.delete(socket)))
      return socket
    }
    const { createPostgresBackend } = this.bullMq
    let backend: ReturnType<typeof createPostgresBackend> | undefined
    return {
      options: { connection: { ...this.#config, stream } as {} },
      factory: (...args: Parameters<typeof createPostgresBackend>) => (backend = createPostgresBackend(...args)),
      disconnect () {
        // A forced close leaves the timer of a worker's wait running, which keeps the process alive for up to an hour.
        backend?.disconnectBlocking()
        for (const socket of sockets) socket.destroy()
      }
    }
  }
}

/** A pool would mix up the order of separate statements that run at once. */
async function addInOrder (queue: Queue, jobs: NewJob[]): Promise<unknown> {
  if (jobs.length > FEW_JOBS && jobs.every(({ opts }) => opts.deduplication === undefined)) return jobs[0]!.inContext(() => queue.addBulk(jobs))
  for (const job of jobs) {
    // Here BullMQ would let a debounced job replace its predecessor, and only then drop it for its id.
    if (job.opts.deduplication === undefined || await queue.getJob(job.opts.jobId!) === undefined) await addOne(queue, job)
  }
}

interface Pool {
  readonly queue: Queue
  disconnect (): void
}

/** BullMQ remembers a failed first connection for ever, so each attempt has a queue and a pool of its own. */
class PostgresProducer implements Producer {
  readonly #backend: Backend
  readonly #open: () => Pool
  #pool: Pool | undefined
  #ready!: Promise<Queue>

  constructor (backend: Backend, open: () => Pool) {
    this.#backend = backend
    this.#open = open
    this.#connect()
  }

  async use<Result> (fn: (queue: Queue) => Promise<Result>): Promise<Result> {
    if (this.#pool === undefined) this.#connect()
    const result = await fn(await this.#ready)
    this.#backend.onConnected()
    return result
  }

  /** The jobs of different origins go side by side. */
  async add (queue: Queue, jobs: NewJob[]): Promise<unknown> {
    const byOrigin = new Map<object, NewJob[]>()
    for (const job of jobs) {
      if (!byOrigin.has(job.origin)) byOrigin.set(job.origin, [])
      byOrigin.get(job.origin)!.push(job)
    }
    return Promise.all([...byOrigin.values()].map((own) => addInOrder(queue, own)))
  }

  reset (): void {
    const pool = this.#pool
    this.#pool = undefined
    pool?.queue.close().catch(noop)
    pool?.disconnect()
  }

  async close (): Promise<void> {
    this.reset()
  }

  #connect (): void {
    const pool = this.#pool = this.#open()
    this.#ready = pool.queue.waitUntilReady().then(() => pool.queue)
    this.#ready.catch((error) => {
      if (this.#pool !== pool) return
      this.#backend.onProblem(error)
      this.reset()
    })
  }
}
