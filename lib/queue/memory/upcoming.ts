import type { InspectedJob, JobRecord } from '../../../types/queue'
import type { DeferredCallback, Runner } from '../../add-on'
import { noop } from '../../support/async'
import { describeJob } from '../jobs/describe'
import { TooManyWaiting } from '../jobs/errors'
import { toInspectedJob } from '../jobs/inspection'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import { createPlaceholder, handOver } from '../jobs/placeholder'
import type { Origin, Store } from '../jobs/store'

/**
 * A job past `maxWaiting` is dropped and reported when its turn comes. But a handler that dispatches in an endless loop
 * would fill the memory first. So `dispatch` throws once one request or command is this many jobs past the limit.
 */
const RUNAWAY_MARGIN = 1_000

interface Upcoming {
  readonly job: Job
  readonly origin: Origin
  readonly runner: Runner
  readonly placeholder: DeferredCallback
}

function recordOfUpcoming ({ id, name }: Job): JobRecord {
  return { id, name, state: 'waiting', attempts: 0, result: undefined, error: undefined }
}

/**
 * The jobs that are to run in this process, while they wait for their turn among the callbacks of a request or command.
 * A client may be asking after them already, so they can be found and cancelled by id.
 */
export class UpcomingJobs {
  readonly #addToStore: Store['add']
  readonly #maxWaiting: number
  /** Several jobs can have one id here. The store drops the duplicates when their turn comes. */
  readonly #byId = new Map<string, Set<Upcoming>>()
  readonly #countByRunner = new WeakMap<Runner, number>()

  constructor (addToStore: Store['add'], maxWaiting: number) {
    this.#addToStore = addToStore
    this.#maxWaiting = maxWaiting
  }

  /** Returns the callback that keeps the job's place. It does not count against `maxCallbacks`. */
  add (runner: Runner, job: Job, origin: Origin): DeferredCallback {
    const limit = Math.max(this.#maxWaiting + RUNAWAY_MARGIN, runner.settings.maxCallbacks)
    if (this.#countOf(runner) >= limit) throw new TooManyWaiting(this.#maxWaiting)

    const placeholder = createPlaceholder(job)
    this.#track({ job, origin, runner, placeholder })
    runner.addUncounted(placeholder)
    return placeholder
  }

  /** Takes a job that could not be stored. Its placeholder waits again, so the outcome still has its say. */
  takeOver (runner: Runner, job: Job, origin: Origin, placeholder: DeferredCallback): void {
    this.#track({ job, origin, runner, placeholder })
    runner.putBack(placeholder)
  }

  has (id: string): boolean {
    return this.#find(id).length > 0
  }

  get (id: string): JobRecord | undefined {
    const [upcoming] = this.#find(id)
    return upcoming && recordOfUpcoming(upcoming.job)
  }

  inspect (id: string): InspectedJob | undefined {
    const [upcoming] = this.#find(id)
    if (upcoming === undefined) return undefined
    const { job } = upcoming
    return toInspectedJob(recordOfUpcoming(job), {
      payload: fromJson(job.json),
      stack: undefined,
      dispatchedAt: job.dispatchedAt,
      // Its delay begins with its turn, so this is the earliest that it can come due.
      dueAt: Date.now() + job.delay,
      finishedAt: undefined
    })
  }

  /** Returns whether there was such a job. */
  cancel (id: string): boolean {
    const found = this.#find(id)
    for (const { placeholder } of found) placeholder.cancel()
    return found.length > 0
  }

  /** Remembers the job until its turn comes, and then adds it to the store. It is forgotten if no turn will come. */
  #track (upcoming: Upcoming): void {
    const { job, origin, runner, placeholder } = upcoming
    // Overload and a shutdown need to know that this route brings work.
    runner.source.onDefer?.()
    this.#remember(upcoming)

    placeholder.jobHooks = {
      describe: () => describeJob(job),
      start: () => {
        this.#forget(upcoming)
        // The store itself reports a job that it refuses.
        handOver(runner, placeholder, () => this.#addToStore(job, origin).catch(noop))
      },
      onEnded: (how) => {
        this.#forget(upcoming)
        if (how === 'skipped') runner.scheduler.stats.skipped++
      }
    }
  }

  #remember (upcoming: Upcoming): void {
    const { job, runner } = upcoming
    const withSameId = this.#byId.get(job.id) ?? new Set()
    withSameId.add(upcoming)
    this.#byId.set(job.id, withSameId)
    this.#countByRunner.set(runner, this.#countOf(runner) + 1)
  }

  #forget (upcoming: Upcoming): void {
    const { job, runner } = upcoming
    const withSameId = this.#byId.get(job.id)!
    withSameId.delete(upcoming)
    if (withSameId.size === 0) this.#byId.delete(job.id)
    this.#countByRunner.set(runner, this.#countOf(runner) - 1)
  }

  #countOf (runner: Runner): number {
    return this.#countByRunner.get(runner) ?? 0
  }

  /** The jobs with this id, except those whose request or transaction has failed, and that will be skipped. */
  #find (id: string): Upcoming[] {
    const withSameId = [...this.#byId.get(id) ?? []]
    return withSameId.filter(({ runner, placeholder }) => placeholder.shouldRun(runner.outcome.ok))
  }
}
