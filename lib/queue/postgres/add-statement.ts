import type { Queue, Telemetry } from 'bullmq'
import type { Backend, NewJob } from '../bullmq/backend'
import { openQueue } from './adapter'
import { SCHEMA } from './schema'

/** Those of BullMQ's function `add_job`. */
const PARAMETER_TYPES = [
  'text', 'text', 'text', 'jsonb', 'jsonb', 'integer', 'bigint', 'bigint', 'integer',
  'text', 'text', 'text', 'text', 'text', 'boolean'
]

/** BullMQ's statement for adding a job, without its comments and white space. */
const KNOWN_STATEMENT = 'SELECTadd_job($1,$2,$3,$4::jsonb,$5::jsonb,$6,$7,$8,$9,$10,$11,$12,$13,$14,$15)ASid;'

type Values = readonly unknown[]

export interface Addition {
  readonly text: string
  readonly values: Array<string | null>
}

/**
 * Has BullMQ say how it would add jobs, without sending anything.
 * We can then send that ourselves, for many jobs at once or on the app's own connection.
 */
export class AddStatements {
  readonly #queue: Queue
  /** By job id, the values of the statements that BullMQ has just asked for. */
  readonly #recorded = new Map<unknown, Values[]>()

  constructor (backend: Backend, telemetry: Telemetry | undefined) {
    this.#queue = openQueue(backend, async (text, values) => this.#record(text, values!), telemetry)
  }

  /** One statement that adds them in order. Missing if BullMQ's own is not the one that we know. */
  async for (jobs: readonly NewJob[]): Promise<Addition | undefined> {
    const valuesByJob = await Promise.all(jobs.map((job) => this.#valuesOf(job)))
    if (valuesByJob.includes(undefined)) return undefined
    return {
      text: `SELECT ${jobs.map((_job, index) => callOfAddJob(index)).join(', ')}`,
      values: valuesByJob.flat().map((value) => value === null ? null : String(value))
    }
  }

  async #valuesOf ({ name, data, opts, inContext }: NewJob): Promise<Values | undefined> {
    await inContext(() => this.#queue.add(name, data, opts))
    const recorded = this.#recorded.get(opts.jobId)
    if (recorded?.length === 1) this.#recorded.delete(opts.jobId)
    return recorded?.shift()
  }

  /** Answers as the server would, with the job's id. */
  #record (text: string, values: Values): { rows: any[], rowCount: number } {
    const [, id] = values
    const isKnown = text.replace(/--.*|\s/g, '') === KNOWN_STATEMENT
    if (isKnown) this.#recorded.set(id, [...this.#recorded.get(id) ?? [], values])
    return { rows: [{ id }], rowCount: 1 }
  }
}

/** Each value is passed as text, which means the same to every database library. */
function callOfAddJob (jobIndex: number): string {
  const first = jobIndex * PARAMETER_TYPES.length + 1
  const parameters = PARAMETER_TYPES.map((type, index) => `$${first + index}::text::${type}`)
  return `${SCHEMA}.add_job(${parameters.join(', ')})`
}
