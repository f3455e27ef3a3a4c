import type { KeepJobs, WorkerOptions } from 'bullmq'
import type { Backend, FinishedState, WorkerConnections } from '../bullmq/backend'
import { toKeepJobs, type RemoveOption } from '../bullmq/retention'
import { connectThrough } from './adapter'
import { DueJobPromoter } from './due-job-promoter'
import type { Query } from './client'
import type { Database } from './database'
import { Listener, type WakeMethod } from './listener'
import { Trimmer } from './trimmer'

/** BullMQ takes `true` for "remove the job at once" on PostgreSQL, although the option's type does not say so. */
const REMOVE_AT_ONCE = true as unknown as KeepJobs

const READ_ONLY_SETTING = "SELECT current_setting('transaction_read_only') AS read_only"

/** A worker sends its statements through the pool, and keeps one of the pool's connections to listen for jobs. */
export class PostgresWorkerConnections implements WorkerConnections {
  readonly options: WorkerOptions
  readonly factory: unknown
  /** The pool connects on demand, so only a check can tell that the server is gone. */
  readonly isUp = true
  readonly #backend: Backend
  readonly #database: Database
  readonly #listener: Listener
  readonly #trimmers = new Map<FinishedState, Trimmer>()
  #hangSymptom: string | undefined

  constructor (
    backend: Backend,
    database: Database,
    wakeMethod: WakeMethod,
    options: Partial<WorkerOptions>,
    onTrouble: (error: Error) => void
  ) {
    this.#backend = backend
    this.#database = database
    this.#listener = new Listener(database, backend.queueName, wakeMethod, onTrouble)

    const promoter = new DueJobPromoter(backend, this.#query)
    const { connection, factory } = connectThrough(backend.bullMq, {
      query: (text, values) => promoter.run(text, values),
      waitUntilReady: () => database.prepare(),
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

  get hangSymptom (): string | undefined {
    return this.#hangSymptom
  }

  async check (): Promise<void> {
    this.#hangSymptom = undefined
    const { rows: [server] } = await this.#query(READ_ONLY_SETTING)
    if (server.read_only === 'on') throw new Error('the server is read-only, as a standby is')

    const onProbeSent = (): void => { this.#hangSymptom = 'delivered no notification' }
    await this.#listener.check(onProbeSent)
    for (const trimmer of this.#trimmers.values()) trimmer.trimIfDue()
  }

  reconnect (): void {
    this.#listener.disconnect()
    // Statements that are under way go on. Each has a time limit, and one that records a result may still succeed.
    this.#database.pool.retire()
  }

  onFinished (state: FinishedState): void {
    this.#trimmers.get(state)?.onFinished()
  }

  /** The pool stays open, because the worker's store shares it. */
  disconnect (): void {
    this.#listener.close()
  }

  readonly #query: Query = (text, values) => this.#database.query({ text, values })

  /** Returns the option for BullMQ, which removes a job only if none is to be kept. A `Trimmer` does the rest. */
  #takeOverRetention (state: FinishedState, given: RemoveOption): KeepJobs | undefined {
    const keep = toKeepJobs(given)
    if (keep?.count === 0) return REMOVE_AT_ONCE
    if (keep) this.#trimmers.set(state, new Trimmer(this.#backend, this.#query, state, keep))
    return undefined
  }
}
