import type { KeepJobs, WorkerOptions } from 'bullmq'
import type { Backend, WorkerLink } from '../bullmq/backend'
import { connectThrough } from './adapter'
import { Backlog } from './backlog'
import type { Query } from './client'
import type { Database } from './database'
import { Listener } from './listener'
import { Trimmer } from './trimmer'

type Finished = 'completed' | 'failed'

/** A worker's way to PostgreSQL. */
export class PostgresLink implements WorkerLink {
  readonly options: WorkerOptions
  readonly factory: unknown
  readonly isUp = true
  stall: string | undefined
  readonly #backend: Backend
  readonly #database: Database
  readonly #query: Query
  readonly #listener: Listener
  readonly #trimmers = new Map<Finished, Trimmer>()

  constructor (
    backend: Backend,
    database: Database,
    mayListen: boolean,
    options: Partial<WorkerOptions>,
    onTrouble: (error: Error) => void
  ) {
    const query: Query = (text, values) => database.query({ text, values })
    this.#backend = backend
    this.#database = database
    this.#query = query
    this.#listener = new Listener({ database, queueName: backend.queueName, mayListen, query, onLost: onTrouble })

    const backlog = new Backlog(backend, query)
    const { connection, factory } = connectThrough(backend.bullMq, {
      query: (text, values) => backlog.run(text, values),
      ready: () => database.prepare(),
      listener: this.#listener
    })
    this.factory = factory
    this.options = {
      ...options,
      connection,
      removeOnComplete: this.#takeOverRetention('completed', options.removeOnComplete),
      removeOnFail: this.#takeOverRetention('failed', options.removeOnFail)
    }
  }

  async check (): Promise<void> {
    this.stall = undefined
    const { rows: [server] } = await this.#query("SELECT current_setting('transaction_read_only') AS read_only")
    if (server.read_only === 'on') throw new Error('the server is read-only, as a standby is')
    await this.#listener.check(() => { this.stall = 'delivered no notification' })
    for (const trimmer of this.#trimmers.values()) this.#trim(trimmer)
  }

  reconnect (): void {
    this.#listener.disconnect()
    // A statement that hangs has a limit of its own, and one that is recording a result may still get through.
    this.#database.pool.retire()
  }

  onFinished (state: Finished): void {
    const trimmer = this.#trimmers.get(state)
    if (trimmer === undefined) return
    trimmer.onFinished()
    this.#trim(trimmer)
  }

  /** The pool stays, because the jobs that jobs dispatch share it. */
  disconnect (): void {
    this.#listener.close()
  }

  #trim (trimmer: Trimmer): void {
    trimmer.trimIfDue()?.catch(this.#backend.onProblem)
  }

  /** Returns BullMQ's own option. All that is left to it is to remove a job that is not to be kept at all. */
  #takeOverRetention (state: Finished, given: KeepJobs | number | boolean | undefined): any {
    const keep: any = typeof given === 'number' ? { count: given } : given
    const keepsNone = keep === true || keep?.count === 0
    if (keepsNone) return true
    if (keep) this.#trimmers.set(state, new Trimmer(state, keep, this.#backend.queueName, this.#query))
    return undefined
  }
}
