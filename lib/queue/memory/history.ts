import type { JobRecord } from '../../../types/queue'
import type { Job } from '../jobs/job'
import { retention } from '../jobs/store'

/** Its result is still JSON. */
export type Finished = JobRecord<string, string> & { state: 'completed' | 'failed' }

export interface Entry {
  readonly job: Job
  readonly record: Finished
  /** That of the last failure, with its causes. */
  readonly stack: string | undefined
  /** As `Date.now()` counts. */
  readonly finishedAt: number
  /** Grows with each dispatch and each finish. */
  readonly order: number
  /** Dispatches a failed job again. */
  readonly retry: (() => Promise<unknown>) | undefined
}

/** The jobs that have finished in this process, within the bounds that a worker has by default. */
export class History {
  readonly #kept = { completed: new Map<string, Entry>(), failed: new Map<string, Entry>() }

  add (entry: Entry): void {
    const { id, state } = entry.record
    const kept = this.#kept[state]
    kept.set(id, entry)
    if (kept.size <= retention[state].count) return
    const [oldest] = kept.keys()
    kept.delete(oldest!)
  }

  get (id: string): Entry | undefined {
    const entry = this.#kept.completed.get(id) ?? this.#kept.failed.get(id)
    if (entry === undefined) return undefined

    const { state } = entry.record
    const expiresAt = entry.finishedAt + retention[state].age * 1_000
    if (Date.now() <= expiresAt) return entry
    this.#kept[state].delete(id)
    return undefined
  }

  all (): Entry[] {
    const ids = [...this.#kept.completed.keys(), ...this.#kept.failed.keys()]
    return ids.flatMap((id) => this.get(id) ?? [])
  }

  /** Returns whether there was such a job. */
  remove (id: string): boolean {
    const entry = this.get(id)
    return entry !== undefined && this.#kept[entry.record.state].delete(id)
  }
}
