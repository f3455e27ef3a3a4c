import type { Queue, Telemetry } from 'bullmq'
import type { Backend } from '../bullmq/backend'
import { addOne, type NewJob } from '../bullmq/producer'
import { createQueue } from './adapter'
import type { Query } from './client'
import { SCHEMA } from './schema'

/** The types of the parameters of BullMQ's SQL function `add_job`. */
const PARAMETER_TYPES = [
  'text', 'text', 'text', 'jsonb', 'jsonb', 'integer', 'bigint', 'bigint', 'integer',
  'text', 'text', 'text', 'text', 'text', 'boolean'
]

/** BullMQ's statement for adding a job, without its comments and white space. */
const KNOWN_STATEMENT = 'SELECTadd_job($1,$2,$3,$4::jsonb,$5::jsonb,$6,$7,$8,$9,$10,$11,$12,$13,$14,$15)ASid;'

const COMMENTS_AND_SPACE = /--.*|\s/g

/** The arguments of one call of `add_job`. */
type Arguments = readonly unknown[]

export interface AddStatement {
  readonly text: string
  readonly values: Array<string | null>
}

/**
 * Builds a statement that adds many jobs at once, or that can be sent on the app's own connection.
 *
 * Only BullMQ knows how a job becomes the arguments of `add_job`. So each job is added to a queue that has no server,
 * and the arguments are taken from the statement that this queue tries to send.
 */
export class AddStatementBuilder {
  readonly #recordingQueue: Queue
  /** The calls that have been recorded and not yet taken, by job id. Jobs with the same id may come together. */
  readonly #recorded = new Map<unknown, Arguments[]>()

  constructor (backend: Backend, telemetry: Telemetry | undefined) {
    this.#recordingQueue = createQueue(backend, (text, values) => this.#record(text, values!), telemetry)
  }

  /** The statement adds the jobs in order. There is none if BullMQ's own statement is not the one that we know. */
  async build (jobs: readonly NewJob[]): Promise<AddStatement | undefined> {
    const argumentsByJob = await Promise.all(jobs.map((job) => this.#argumentsFor(job)))
    if (argumentsByJob.includes(undefined)) return undefined

    const calls = jobs.map((_job, index) => callOfAddJob(index))
    const values = argumentsByJob.flat().map((value) => value === null ? null : String(value))
    return { text: `SELECT ${calls.join(', ')}`, values }
  }

  async #argumentsFor (job: NewJob): Promise<Arguments | undefined> {
    await addOne(this.#recordingQueue, job)

    const id = job.opts.jobId
    const calls = this.#recorded.get(id)
    if (calls === undefined) return undefined
    if (calls.length === 1) this.#recorded.delete(id)
    return calls.shift()
  }

  /** Answers as the server would, with the job's id. */
  async #record (text: string, values: Arguments): ReturnType<Query> {
    const [, id] = values
    const isKnown = text.replace(COMMENTS_AND_SPACE, '') === KNOWN_STATEMENT
    if (isKnown) {
      const earlierCalls = this.#recorded.get(id) ?? []
      this.#recorded.set(id, [...earlierCalls, values])
    }
    return { rows: [{ id }], rowCount: 1 }
  }
}

/** Each value is passed as text, which means the same to every database library. */
function callOfAddJob (jobIndex: number): string {
  const first = jobIndex * PARAMETER_TYPES.length + 1
  const parameters = PARAMETER_TYPES.map((type, index) => `$${first + index}::text::${type}`)
  return `${SCHEMA}.add_job(${parameters.join(', ')})`
}
