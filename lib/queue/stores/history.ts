import type { JobRecord } from '../../../types/queue'
import { retention } from '../options'

/** Its result is still JSON. */
export type Finished = JobRecord<string, string> & { state: 'completed' | 'failed' }

/** The records of the jobs that have finished in this process, within the bounds that a worker has by default. */
export class History {
  readonly #kept = { completed: new Map<string, [Finished, number]>(), failed: new Map<string, [Finished, number]>() }

  add (record: Finished): void {
    const { count, age } = retention[record.state]
    const kept = this.#kept[record.state]
    kept.set(record.id, [record, Date.now() + age * 1_000])
    if (kept.size > count) kept.delete(kept.keys().next().value!)
  }

  get (id: string): Finished | undefined {
    for (const kept of [this.#kept.completed, this.#kept.failed]) {
      const [record, expiry = Infinity] = kept.get(id) ?? []
      if (Date.now() > expiry) kept.delete(id)
      else if (record !== undefined) return record
    }
  }
}
