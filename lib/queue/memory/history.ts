import type { JobRecord } from '../../../types/queue'
import type { Job } from '../jobs/job'
import { retention } from '../jobs/store'

/** The record of a job in this process. Its result is still JSON, so that each reader gets a copy of its own. */
export type LocalRecord = JobRecord<string, string>

export type FinishedRecord = LocalRecord & { state: 'completed' | 'failed' }

interface Entry {
  readonly job: Job
  readonly record: FinishedRecord
  /** The stack of the last failure, with its causes. */
  readonly stack: string | undefined
  /** On the clock of `Date.now()`. */
  readonly finishedAt: number
  /** A job that finished later has a higher one. */
  readonly order: number
  /** Adds the job to its store again. Only a failed job has it. */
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

  /** A job that is too old is removed when it is looked for, so that no timer is needed. */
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
