import type { Debounce } from '../../../types/queue'
import type { Job } from '../jobs/job'
import { retention } from '../jobs/store'
import type { Ending, LocalJob } from './local-job'

/** The jobs that have one debounce key. */
interface Group {
  /** Those that wait or run. They are few, because each dispatch removes those that wait. */
  readonly unfinished: Set<LocalJob>
  /** The job that came due while an earlier one was running, and that waits for that one to end. */
  next: LocalJob | undefined
  /** The position of the latest job that has begun. */
  latestBegun: number
}

/**
 * Debounces the jobs that run in this process, and ignores those without `debounce`.
 * It follows the same rules as a server does (bullmq/debounce-key.ts):
 *
 * 1. A dispatch removes the jobs of its key that wait.
 * 2. A job whose turn has come is removed if a later job of its key waits, or has begun.
 * 3. Otherwise it waits while an earlier job runs. When it begins, it removes the earlier ones that wait.
 */
export class Debouncer {
  readonly #groups = new Map<string, Group>()
  /** A failed job can be retried, so its group is remembered. The key of the oldest failure comes first. */
  readonly #failedKeys = new Set<string>()
  /** Each job's position in the order of dispatch. A retried job has the same `debounce`, and so keeps its position. */
  readonly #positions = new WeakMap<Debounce, number>()
  #lastPosition = 0

  /** The job is about to be added, and replaces those of its key that wait. Returns whether there were any. */
  replaceWaitingJobs ({ debounce }: Job): boolean {
    if (debounce === undefined) return false
    const isRetry = this.#positions.has(debounce)
    if (isRetry) return false

    this.#lastPosition++
    this.#positions.set(debounce, this.#lastPosition)
    const unfinished = this.#groups.get(debounce.key)?.unfinished ?? []
    const waiting = [...unfinished].filter(({ state }) => state === 'waiting')
    for (const local of waiting) local.skip()
    return waiting.length > 0
  }

  add (local: LocalJob): void {
    const { debounce } = local.job
    if (debounce === undefined) return
    const group = this.#groups.get(debounce.key) ?? { unfinished: new Set(), next: undefined, latestBegun: 0 }
    group.unfinished.add(local)
    this.#groups.set(debounce.key, group)
  }

  /** A job has come due. If an earlier one is running, this returns true, and `takeNext` gives the job back later. */
  waitForEarlierJob (local: LocalJob): boolean {
    const group = this.#groupOf(local)
    // An outdated job has nothing to wait for, because `claimTurn` will remove it.
    if (group === undefined || this.#isOutdated(local, group)) return false

    const isEarlierRunning = [...group.unfinished].some(({ state }) => state === 'running')
    if (isEarlierRunning) group.next = local
    return isEarlierRunning
  }

  /** A job has got a slot. Returns whether it begins. If it does not, it has been removed. */
  claimTurn (local: LocalJob): boolean {
    const group = this.#groupOf(local)
    if (group === undefined) return true
    if (this.#isOutdated(local, group)) {
      local.skip()
      return false
    }

    group.latestBegun = this.#positionOf(local)
    for (const other of group.unfinished) {
      if (other !== local) other.skip()
    }
    return true
  }

  /** An attempt of `local` has ended. Returns the job that has waited for that, if any. */
  takeNext (local: LocalJob): LocalJob | undefined {
    const group = this.#groupOf(local)
    if (group === undefined) return undefined
    const { next } = group
    group.next = undefined
    return next
  }

  onEnded (local: LocalJob, ending: Ending): void {
    const { debounce } = local.job
    if (debounce === undefined) return
    const group = this.#groups.get(debounce.key)!
    group.unfinished.delete(local)
    if (group.next === local) group.next = undefined
    if (ending.state === 'failed') this.#rememberFailure(debounce.key)
    this.#forgetIfUnused(debounce.key)
  }

  #groupOf (local: LocalJob): Group | undefined {
    const { debounce } = local.job
    return debounce && this.#groups.get(debounce.key)
  }

  #positionOf (local: LocalJob): number {
    return this.#positions.get(local.job.debounce!)!
  }

  /** Whether a later job of its group has begun, or waits. */
  #isOutdated (local: LocalJob, group: Group): boolean {
    const position = this.#positionOf(local)
    if (group.latestBegun > position) return true
    return [...group.unfinished].some((other) => this.#positionOf(other) > position)
  }

  /** No more keys are remembered than failed jobs are kept. */
  #rememberFailure (key: string): void {
    // This moves a key that is there already to the end.
    this.#failedKeys.delete(key)
    this.#failedKeys.add(key)
    if (this.#failedKeys.size <= retention.failed.count) return

    const [oldest] = this.#failedKeys
    this.#failedKeys.delete(oldest!)
    this.#forgetIfUnused(oldest!)
  }

  #forgetIfUnused (key: string): void {
    const isInUse = this.#groups.get(key)!.unfinished.size > 0 || this.#failedKeys.has(key)
    if (!isInUse) this.#groups.delete(key)
  }
}
