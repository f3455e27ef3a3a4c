import type { LocalJob } from './local-job'

/** The unfinished jobs of one key, in the order of their dispatch. They never overlap, and none runs after a later one. */
export class Debounced {
  readonly jobs = new Set<LocalJob>()
  /** Those that came due while an earlier one was running. */
  readonly heldBack: LocalJob[] = []
  #latest: { local: LocalJob, until: number } | undefined

  /** Another job of this key is about to be added. It replaces one that has not begun, within that one's window. */
  skipLatest (): void {
    const latest = this.#latest
    if (latest !== undefined && latest.local.attempts === 0 && latest.local.state !== 'ended' && Date.now() < latest.until) latest.local.skip()
  }

  add (local: LocalJob): void {
    this.jobs.add(local)
    this.#latest = { local, until: Date.now() + local.job.debounce!.ms }
  }

  /** Whether `local` may begin an attempt now. */
  admit (local: LocalJob): boolean {
    const jobs = [...this.jobs]
    const earlier = jobs.slice(0, jobs.indexOf(local))
    if (earlier.some(({ state }) => state === 'running')) {
      this.heldBack.push(local)
      return false
    }
    for (const outdated of earlier) outdated.skip()
    return true
  }
}
