import type { Queue, Telemetry } from 'bullmq'
import type { Backend, NewJob } from '../backend'
import { openQueue } from './adapter'
import { SCHEMA } from './schema'

const types = ['text', 'text', 'text', 'jsonb', 'jsonb', 'integer', 'bigint', 'bigint', 'integer', 'text', 'text', 'text', 'text', 'text', 'boolean']

const KNOWN = 'SELECTadd_job($1,$2,$3,$4::jsonb,$5::jsonb,$6,$7,$8,$9,$10,$11,$12,$13,$14,$15)ASid;'

export interface Addition {
  readonly text: string
  readonly values: Array<string | null>
}

/** Has BullMQ say how it would add jobs, so that we can send that ourselves: many at once, or on the app's own connection. */
export class AddStatements {
  readonly #queue: Queue
  /** By job id, the values of the statements that BullMQ has just asked for. */
  readonly #asked = new Map<unknown, Array<readonly unknown[]>>()

  constructor (backend: Backend, telemetry: Telemetry | undefined) {
    this.#queue = openQueue(backend, async (text, values) => this.#record(text, values!), telemetry)
  }

  /** One statement that adds them in order. Missing if BullMQ's own is not the one that we know. */
  async for (jobs: readonly NewJob[]): Promise<Addition | undefined> {
    const all = await Promise.all(jobs.map(async ({ name, data, opts, inContext }) => {
      await inContext(() => this.#queue.add(name, data, opts))
      const asked = this.#asked.get(opts.jobId)
      if (asked?.length === 1) this.#asked.delete(opts.jobId)
      return asked?.shift()
    }))
    if (all.includes(undefined)) return
    // As text, a value means the same to every database library.
    const calls = all.map((_, job) => `${SCHEMA}.add_job(${types.map((type, at) => `$${job * types.length + at + 1}::text::${type}`).join(', ')})`)
    return { text: `SELECT ${calls.join(', ')}`, values: all.flat().map((value) => value === null ? null : String(value)) }
  }

  #record (text: string, values: readonly unknown[]): { rows: any[], rowCount: number } {
    const [, id] = values
    if (text.replace(/--.*|\s/g, '') === KNOWN) this.#asked.set(id, [...this.#asked.get(id) ?? [], values])
    return { rows: [{ id }], rowCount: 1 }
  }
}
