import type { Job } from '../jobs/job'
import { retention } from '../jobs/store'
import type { LocalJob } from './local-job'

/** What is known of the jobs with one key. */
interface Key {
  /** Those that wait or run, which are few, because each dispatch removes those that wait. */
  readonly unfinished: Set<LocalJob>
  /** The job that came due while an earlier one was running. */
  held: LocalJob | undefined
  /** The place of the latest job that has begun. */
  latestBegun: number
}

/** Debounces the jobs that run in this process, by the rules in debounce-key.ts. It passes over all other jobs. */
export class Debouncer {
  readonly #keys = new Map<string, Key>()
  /** A failed job can be retried, so its key is remembered. The key of the oldest failure comes first. */
  readonly #failedKeys = new Set<string>()
  /** Each job's place in the order of dispatch. A job that is retried has the same `debounce`, and keeps its place. */
  readonly #places = new WeakMap<object, number>()
  #lastPlace = 0

  /** The job is about to be added. Unless it is being retried, it replaces those of its key that wait. */
  makeRoomFor ({ debounce }: Job): void {
    if (debounce === undefined || this.#places.has(debounce)) return
    this.#places.set(debounce, ++this.#lastPlace)
    for (const local of this.#keys.get(debounce.key)?.unfinished ?? []) {
      if (local.state === 'waiting') local.skip()
    }
  }

  add (local: LocalJob): void {
    const { debounce } = local.job
    if (debounce === undefined) return
    const key = this.#keys.get(debounce.key) ?? { unfinished: new Set(), held: undefined, latestBegun: 0 }
    key.unfinished.add(local)
    this.#keys.set(debounce.key, key)
  }

  /** Holds a due job back if an earlier one is running, so that it asks for no slot. Returns whether it did. */
  holdBack (local: LocalJob): boolean {
    const key = this.#keyOf(local)
    if (key === undefined || this.#isOutdated(local, key)) return false
    const isEarlierRunning = [...key.unfinished].some(({ state }) => state === 'running')
    if (isEarlierRunning) key.held = local
    return isEarlierRunning
  }

  /** A job has got a slot. Returns whether it begins; if not, it has been removed. */
  claimTurn (local: LocalJob): boolean {
    const key = this.#keyOf(local)
    if (key === undefined) return true
    if (this.#isOutdated(local, key)) {
      local.skip()
      return false
    }
    key.latestBegun = this.#placeOf(local)
    for (const other of key.unfinished) {
      if (other !== local) other.skip()
    }
    return true
  }

  /** An attempt has ended. Returns the job that it held back, if any. */
  takeHeld (local: LocalJob): LocalJob | undefined {
    const key = this.#keyOf(local)
    if (key === undefined) return undefined
    const { held } = key
    key.held = undefined
    return held
  }

  onEnded (local: LocalJob, hasFailed: boolean): void {
    const { debounce } = local.job
    if (debounce === undefined) return
    const key = this.#keys.get(debounce.key)!
    key.unfinished.delete(local)
    if (key.held === local) key.held = undefined
    if (hasFailed) this.#rememberFailure(debounce.key)
    this.#forgetIfUnused(debounce.key)
  }

  #keyOf ({ job: { debounce } }: LocalJob): Key | undefined {
    return debounce && this.#keys.get(debounce.key)
  }

  #placeOf (local: LocalJob): number {
    return this.#places.get(local.job.debounce!)!
  }

  #isOutdated (local: LocalJob, key: Key): boolean {
    const place = this.#placeOf(local)
    return key.latestBegun > place || [...key.unfinished].some((other) => this.#placeOf(other) > place)
  }

  /** No more keys are remembered than failed jobs are kept. */
  #rememberFailure (name: string): void {
    this.#failedKeys.delete(name)
    this.#failedKeys.add(name)
    if (this.#failedKeys.size <= retention.failed.count) return
    const oldest = this.#failedKeys.values().next().value!
    this.#failedKeys.delete(oldest)
    this.#forgetIfUnused(oldest)
  }

  #forgetIfUnused (name: string): void {
    if (this.#keys.get(name)!.unfinished.size === 0 && !this.#failedKeys.has(name)) this.#keys.delete(name)
  }
}
