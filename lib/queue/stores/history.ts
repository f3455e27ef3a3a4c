import type { JobRecord } from '../../../types/queue'
import { retention } from '../options'

/** Its result is still JSON. */
export type Finished = JobRecord<string, string> & { state: 'completed' | 'failed' }

export interface Entry {
  readonly record: Finished
  /** Grows with each dispatch and each finish. */
  readonly order: number
  /** Dispatches a failed job again. */
  readonly retry: (() => Promise<unknown>) | undefined
}

/** The jobs that have finished in this process, within the bounds that a worker has by default. */
export class History {
  readonly #kept = { completed: new Map<string, [Entry, number]>(), failed: new Map<string, [Entry, number]>() }

  add (entry: Entry): void {
    const { id, state } = entry.record
    const { count, age } = retention[state]
    const kept = this.#kept[state]
    kept.set(id, [entry, Date.now() + age * 1_000])
    if (kept.size > count) kept.delete(kept.keys().next().value!)
  }

  get (id: string): Entry | undefined {
    for (const kept of [this.#kept.completed, this.#kept.failed]) {
      const [entry, expiry = Infinity] = kept.get(id) ?? []
      if (Date.now() > expiry) kept.delete(id)
      else if (entry !== undefined) return entry
    }
  }

  all (): Entry[] {
    return [...this.#kept.completed.keys(), ...this.#kept.failed.keys()].flatMap((id) => this.get(id) ?? [])
  }

  forgetFailed (id: string): void {
    this.#kept.failed.delete(id)
  }
}
