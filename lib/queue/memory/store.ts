import { AsyncResource } from 'node:async_hooks'
import type { InspectedJob, JobRecord, JobState } from '../../../types/queue'
import type { Loss, Scheduler } from '../../add-on'
import { Abandoned } from '../../support/errors'
import { definitionOf, type Definitions } from '../jobs/definitions'
import { describeJob } from '../jobs/describe'
import { TooManyWaiting } from '../jobs/errors'
import { toInspectedJob } from '../jobs/inspection'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import type { Origin, Page, Store } from '../jobs/store'
import { Debouncer } from './debouncer'
import { DueJobs } from './due-jobs'
import { History, type FinishedRecord, type LocalRecord } from './history'
import { LocalJob, type Ending } from './local-job'
import { UpcomingJobs } from './upcoming'

/**
 * Keeps jobs in memory and runs them in the app's own slots. It does for them what BullMQ does for stored ones.
 *
 * 1. A job of a request or command waits in `upcoming` for its turn among the callbacks.
 * 2. `add` makes it a `LocalJob`, which waits out its delay.
 * 3. It comes due, and waits for a slot.
 * 4. It runs one attempt in that slot. After a failed attempt it backs off, and comes due again.
 * 5. It ends, and the history keeps its record.
 */
export class InProcessStore implements Store {
  readonly isDurable = false
  readonly upcoming: UpcomingJobs

  readonly #definitions: Definitions
  readonly #scheduler: Scheduler
  readonly #maxWaiting: number
  /** The async context of the plugin's registration, which belongs to no request. */
  readonly #detachedContext = new AsyncResource('fastify-defer')

  readonly #unfinished = new Map<string, LocalJob>()
  readonly #due = new DueJobs()
  readonly #debouncer = new Debouncer()
  readonly #history = new History()
  #runningCount = 0
  /** It grows whenever a job is added or finishes, and `list` sorts by it. */
  #lastOrder = 0

  constructor (definitions: Definitions, scheduler: Scheduler, maxWaiting: number) {
    this.#definitions = definitions
    this.#scheduler = scheduler
    this.#maxWaiting = maxWaiting
    this.upcoming = new UpcomingJobs((job, origin) => this.add(job, origin), maxWaiting)
  }

  // Adding a job

  /**
   * For a request's job, it resolves when the job ends, or begins a delay or backoff.
   * Until then the request counts against `maxPending`.
   */
  async add (job: Job, origin: Origin): Promise<void> {
    if (this.keeps(job.id)) {
      this.#scheduler.stats.skipped++
      return
    }
    const replacesAnother = this.#debouncer.replaceWaitingJobs(job)

    if (this.#scheduler.isClosed) this.#reportAndThrow(job, origin, 'abandoned', new Abandoned())
    const isFull = this.#unfinished.size - this.#runningCount >= this.#maxWaiting
    // A job that replaces another needs no more room. If it were dropped, both would be lost.
    if (isFull && !replacesAnother) this.#reportAndThrow(job, origin, 'dropped', new TooManyWaiting(this.#maxWaiting))

    await new Promise<void>((resolve) => {
      this.#accept(job, origin, resolve)
      if (origin.isRequest !== true) resolve()
    })
  }

  /** Like `add`, for a job that must not run inside its caller's request or transaction. */
  addDetached (job: Job, origin: Origin): Promise<void> {
    return this.#detachedContext.runInAsyncScope(() => this.add(job, origin))
  }

  /** While a job is kept, finished or not, another with its id is dropped. */
  keeps (id: string): boolean {
    return this.#unfinished.has(id) || this.#history.get(id) !== undefined
  }

  #reportAndThrow (job: Job, origin: Origin, loss: Loss, error: Error): never {
    this.#scheduler.lose(loss, error, describeJob(job), origin, origin.settings.onError)
    throw error
  }

  #accept (job: Job, origin: Origin, releaseRequest: () => void): void {
    this.#lastOrder++
    const local = new LocalJob({
      job,
      definition: definitionOf(this.#definitions, job.name),
      origin,
      order: this.#lastOrder,
      scheduler: this.#scheduler,
      detachedContext: this.#detachedContext,
      releaseRequest,
      onDue: this.#onDue,
      onEnded: this.#onEnded
    })
    this.#unfinished.set(job.id, local)
    this.#debouncer.add(local)
    local.wait(job.delay)
  }

  // Running it

  readonly #onDue = (local: LocalJob): void => {
    const mustWait = this.#debouncer.waitForEarlierJob(local)
    if (mustWait) return
    this.#due.add(local)
    this.#scheduler.requestSlot(this.#runMostUrgent)
  }

  /** Each job that comes due asks for one slot, but the slot goes to the most urgent job. */
  readonly #runMostUrgent = (): void => {
    const local = this.#due.takeMostUrgent()
    // It may have been cancelled, replaced or abandoned while it waited for the slot.
    const shouldRun = local.state !== 'ended' && this.#debouncer.claimTurn(local)
    if (!shouldRun) return this.#scheduler.releaseSlot()

    this.#runningCount++
    local.runAttempt().finally(() => {
      this.#runningCount--
      const next = this.#debouncer.takeNext(local)
      if (next !== undefined) this.#onDue(next)
      this.#scheduler.releaseSlot()
    })
  }

  readonly #onEnded = (local: LocalJob, ending: Ending): void => {
    this.#unfinished.delete(local.job.id)
    if (ending.state !== 'skipped') this.#addToHistory(local, ending)
    this.#debouncer.onEnded(local, ending)
  }

  #addToHistory ({ job, origin, stack }: LocalJob, record: FinishedRecord): void {
    const retry = record.state === 'failed' ? this.#createRetry(job, origin) : undefined
    this.#lastOrder++
    this.#history.add({ job, record, stack, finishedAt: Date.now(), order: this.#lastOrder, retry })
  }

  /** The function is kept for as long as the failed job, and so must not refer to the job's request. */
  #createRetry (job: Job, { log, scope, reqId, settings }: Origin): () => Promise<unknown> {
    return () => this.addDetached({ ...job, delay: 0 }, { log, scope, reqId, settings })
  }

  // `app.getJob` and `app.deferQueue`

  async get (id: string): Promise<JobRecord | undefined> {
    const kept = this.#unfinished.get(id) ?? this.#history.get(id)
    return kept === undefined ? this.upcoming.get(id) : withParsedResult(kept.record)
  }

  async inspect (id: string): Promise<InspectedJob | undefined> {
    const unfinished = this.#unfinished.get(id)
    const finished = this.#history.get(id)
    const kept = unfinished ?? finished
    if (kept === undefined) return this.upcoming.inspect(id)

    return toInspectedJob(withParsedResult(kept.record), {
      payload: fromJson(kept.job.json),
      stack: kept.stack,
      dispatchedAt: kept.job.dispatchedAt,
      dueAt: unfinished?.state === 'waiting' ? unfinished.dueAt : undefined,
      finishedAt: finished?.finishedAt
    })
  }

  async count (): Promise<Record<JobState, number>> {
    const counts = { waiting: 0, running: 0, completed: 0, failed: 0 }
    for (const { record } of this.#allKept()) counts[record.state]++
    return counts
  }

  async list ({ states, limit, offset }: Page): Promise<JobRecord[]> {
    const matching = this.#allKept().filter(({ record }) => states.includes(record.state))
    const newestFirst = matching.sort((a, b) => b.order - a.order)
    return newestFirst.slice(offset, offset + limit).map(({ record }) => withParsedResult(record))
  }

  async retry (id: string): Promise<boolean> {
    const failed = this.#history.get(id)
    if (failed?.retry === undefined) return false

    this.#history.remove(id)
    await failed.retry().catch((error) => {
      // The store has refused the job, which stays failed so that it can be retried later.
      this.#history.add(failed)
      throw error
    })
    return true
  }

  async cancel (id: string): Promise<boolean> {
    const wasUpcoming = this.upcoming.cancel(id)
    const local = this.#unfinished.get(id)
    if (local?.state !== 'waiting') return wasUpcoming
    local.skip()
    return true
  }

  async remove (id: string): Promise<boolean> {
    return this.#history.remove(id)
  }

  /** The app's shutdown has waited for the jobs already. */
  async close (): Promise<void> {}

  #allKept (): Array<{ record: LocalRecord, order: number }> {
    return [...this.#unfinished.values(), ...this.#history.all()]
  }
}

function withParsedResult (record: LocalRecord): JobRecord {
  return { ...record, result: fromJson(record.result) }
}
