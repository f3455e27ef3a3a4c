import { List } from '../../support/list'
import type { LocalJob } from './local-job'

/** The jobs that wait only for a slot. They come out by priority, and within a priority in the order they came. */
export class DueJobs {
  readonly #byPriority = new Map<number, List<LocalJob>>()

  add (local: LocalJob): void {
    const { priority } = local.job
    if (!this.#byPriority.has(priority)) this.#byPriority.set(priority, new List())
    this.#byPriority.get(priority)!.push(local)
  }

  /** There has to be a job. The lowest number is the most urgent. */
  takeMostUrgent (): LocalJob {
    let priority = Infinity
    for (const candidate of this.#byPriority.keys()) priority = Math.min(priority, candidate)

    const jobs = this.#byPriority.get(priority)!
    const node = jobs.first!
    jobs.remove(node)
    if (jobs.first === undefined) this.#byPriority.delete(priority)
    return node.value
  }
}
