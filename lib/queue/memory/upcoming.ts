import type { InspectedJob, JobRecord } from '../../../types/queue'
import type { DeferredCallback, Runner } from '../../add-on'
import { noop } from '../../support/async'
import { TooManyWaiting } from '../jobs/errors'
import { toInspectedJob } from '../jobs/inspection'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import { describeJob } from '../jobs/describe'
import { createPlaceholder, handOver } from '../jobs/placeholder'
import type { Origin, Store } from '../jobs/store'

/**
 * A job past `maxWaiting` is dropped and reported when its turn comes. In a loop that never ends, no turn ever comes.
 * So `dispatch` throws once a single request or command is this many jobs past the limit.
 */
const RUNAWAY_MARGIN = 1_000

interface Upcoming {
  readonly job: Job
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
  readonly #store: Store
  readonly #maxWaiting: number
  readonly #byId = new Map<string, Set<Upcoming>>()
  readonly #countByRunner = new WeakMap<Runner, number>()

  constructor (store: Store, maxWaiting: number) {
    this.#store = store
    this.#maxWaiting = maxWaiting
  }

  /** Returns the callback that holds the job's place. It does not count against `maxCallbacks`. */
  add (runner: Runner, job: Job, origin: Origin): DeferredCallback {
    const limit = Math.max(this.#maxWaiting + RUNAWAY_MARGIN, runner.settings.maxCallbacks)
    if (this.#countOf(runner) >= limit) throw new TooManyWaiting(this.#maxWaiting)

    const placeholder = createPlaceholder(job, () => this.#store.add(job, origin))
    this.#follow({ job, runner, placeholder }, origin)
    runner.addUncounted(placeholder)
    return placeholder
  }

  /** Takes a job that could not be stored. Its placeholder waits again, and so the same rule still decides over it. */
  takeOver (runner: Runner, job: Job, origin: Origin, placeholder: DeferredCallback): void {
    this.#follow({ job, runner, placeholder }, origin)
    runner.putBack(placeholder)
  }

  has (id: string): boolean {
    return this.#thatWouldRun(id).length > 0
  }

  get (id: string): JobRecord | undefined {
    const [upcoming] = this.#thatWouldRun(id)
    return upcoming && recordOfUpcoming(upcoming.job)
  }

  inspect (id: string): InspectedJob | undefined {
    const [upcoming] = this.#thatWouldRun(id)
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
    const namesakes = this.#thatWouldRun(id)
    for (const { placeholder } of namesakes) placeholder.cancel()
    return namesakes.length > 0
  }

  /** Knows the job until its placeholder ends, and passes it to the store if that is because its turn has come. */
  #follow (upcoming: Upcoming, origin: Origin): void {
    const { job, runner, placeholder } = upcoming
    // From now on the route counts as one that brings work, for overload and for a shutdown.
    runner.source.onDefer?.()
    this.#remember(upcoming)

    placeholder.job = {
      describe: () => describeJob(job),
      start: () => {
        this.#forget(upcoming)
        // The store itself reports a job that it refuses.
        handOver(runner, placeholder, () => this.#store.add(job, origin).catch(noop))
      },
      onEnded: (how) => {
        this.#forget(upcoming)
        if (how === 'skipped') runner.scheduler.stats.skipped++
      }
    }
  }

  #remember (upcoming: Upcoming): void {
    const { job, runner } = upcoming
    const namesakes = this.#byId.get(job.id) ?? new Set()
    this.#byId.set(job.id, namesakes.add(upcoming))
    this.#countByRunner.set(runner, this.#countOf(runner) + 1)
  }

  #forget (upcoming: Upcoming): void {
    const { job, runner } = upcoming
    const namesakes = this.#byId.get(job.id)!
    namesakes.delete(upcoming)
    if (namesakes.size === 0) this.#byId.delete(job.id)
    this.#countByRunner.set(runner, this.#countOf(runner) - 1)
  }

  #countOf (runner: Runner): number {
    return this.#countByRunner.get(runner) ?? 0
  }

  #thatWouldRun (id: string): Upcoming[] {
    const namesakes = [...this.#byId.get(id) ?? []]
    return namesakes.filter(({ runner, placeholder }) => placeholder.shouldRun(runner.outcome.ok))
  }
}
