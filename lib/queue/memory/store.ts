import { AsyncResource } from 'node:async_hooks'
import type { InspectedJob, JobRecord, JobState } from '../../../types/queue'
import type { Scheduler } from '../../add-on'
import { Abandoned } from '../../support/errors'
import { List } from '../../support/list'
import { TooManyWaiting } from '../jobs/errors'
import { toInspectedJob } from '../jobs/inspection'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import { describeJob } from '../jobs/describe'
import { definitionOf, type Definitions } from '../jobs/definitions'
import { Debouncer } from './debouncer'
import { History, type Finished } from './history'
import { LocalJob, type LocalJobOwner } from './local-job'
import type { Origin, Page, Store } from '../jobs/store'
import { UpcomingJobs } from './upcoming'

const withResult = (record: JobRecord<string, string>): JobRecord => ({ ...record, result: fromJson(record.result) })

/** Runs jobs in the app's own slots, and does for them what BullMQ does for stored ones. */
export class InProcessStore implements Store, LocalJobOwner {
  readonly isDurable = false
  readonly scheduler: Scheduler
  readonly context = new AsyncResource('fastify-defer')
  readonly upcoming: UpcomingJobs
  readonly #definitions: Definitions
  readonly #maxWaiting: number
  readonly #unfinished = new Map<string, LocalJob>()
  readonly #history = new History()
  readonly #debouncer = new Debouncer()
  /** By priority, the jobs that wait only for a slot. */
  readonly #due = new Map<number, List<LocalJob>>()
  #running = 0
  #order = 0

  constructor (definitions: Definitions, scheduler: Scheduler, maxWaiting: number) {
    this.#definitions = definitions
    this.scheduler = scheduler
    this.#maxWaiting = maxWaiting
    this.upcoming = new UpcomingJobs(this, maxWaiting)
  }

  /** A request stays pending until its job has ended or begins to wait. */
  async add (job: Job, origin: Origin): Promise<void> {
    const { id, name } = job
    if (this.keeps(id)) {
      this.scheduler.stats.skipped++
      return
    }
    this.#debouncer.makeRoomFor(job)

    const closed = this.scheduler.isClosed
    if (closed || this.#unfinished.size - this.#running >= this.#maxWaiting) {
      const error = closed ? new Abandoned() : new TooManyWaiting(this.#maxWaiting)
      this.scheduler.lose(closed ? 'abandoned' : 'dropped', error, describeJob(job), origin, origin.settings.onError)
      throw error
    }

    await new Promise<void>((resolve) => {
      const local = new LocalJob(job, definitionOf(this.#definitions, name), origin, this, ++this.#order, resolve)
      this.#unfinished.set(id, local)
      this.#debouncer.add(local)
      local.wait(job.delay)
      if (origin.isRequest !== true) resolve()
    })
  }

  /** Like `add`, for a job that must not run inside its caller's request or transaction. */
  addDetached (job: Job, origin: Origin): Promise<void> {
    return this.context.runInAsyncScope(() => this.add(job, origin))
  }

  /** While a job is kept, finished or not, another with its id is dropped. */
  keeps (id: string): boolean {
    return this.#unfinished.has(id) || this.#history.get(id) !== undefined
  }

  async get (id: string): Promise<JobRecord | undefined> {
    const record = this.#unfinished.get(id)?.record ?? this.#history.get(id)?.record
    return record === undefined ? this.upcoming.get(id) : withResult(record)
  }

  async inspect (id: string): Promise<InspectedJob | undefined> {
    const unfinished = this.#unfinished.get(id)
    const finished = this.#history.get(id)
    const kept = unfinished ?? finished
    if (kept === undefined) return this.upcoming.inspect(id)

    return toInspectedJob(withResult(kept.record), {
      payload: fromJson(kept.job.json),
      stack: kept.stack,
      dispatchedAt: kept.job.dispatchedAt,
      dueAt: unfinished?.state === 'waiting' ? unfinished.dueAt : undefined,
      finishedAt: finished?.finishedAt
    })
  }

  async count (): Promise<Record<JobState, number>> {
    const counts = { waiting: 0, running: 0, completed: 0, failed: 0 }
    for (const { record } of this.#all()) counts[record.state]++
    return counts
  }

  async list ({ states, limit, offset }: Page): Promise<JobRecord[]> {
    const matching = this.#all().filter(({ record }) => states.includes(record.state))
    const newestFirst = matching.sort((a, b) => b.order - a.order)
    return newestFirst.slice(offset, offset + limit).map(({ record }) => withResult(record))
  }

  async retry (id: string): Promise<boolean> {
    const failed = this.#history.get(id)
    if (failed?.retry === undefined) return false
    this.#history.remove(id)
    await this.context.runInAsyncScope(failed.retry).catch((error) => {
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

  onDue (local: LocalJob): void {
    if (this.#debouncer.holdBack(local)) return
    const { priority } = local.job
    if (!this.#due.has(priority)) this.#due.set(priority, new List())
    this.#due.get(priority)!.push(local)
    this.scheduler.requestSlot(() => this.start())
  }

  /** Each job that comes due asks for one slot, which goes to the most urgent. */
  start (): void {
    let priority = Infinity
    for (const candidate of this.#due.keys()) priority = Math.min(priority, candidate)
    const list = this.#due.get(priority)!
    const link = list.first!
    list.remove(link)
    if (list.first === undefined) this.#due.delete(priority)
    const local = link.value
    if (local.state === 'ended' || !this.#debouncer.claimTurn(local)) return this.scheduler.releaseSlot()

    this.#running++
    local.attempt().finally(() => {
      this.#running--
      const held = this.#debouncer.takeHeld(local)
      if (held !== undefined) this.onDue(held)
      this.scheduler.releaseSlot()
    })
  }

  onEnded (local: LocalJob, record: Finished | undefined): void {
    this.#unfinished.delete(local.job.id)
    if (record !== undefined) this.#keepFinished(local, record)
    this.#debouncer.onEnded(local, record?.state === 'failed')
  }

  #keepFinished ({ job, origin, stack }: LocalJob, record: Finished): void {
    const retry = record.state === 'failed' ? this.#retryOf(job, origin) : undefined
    this.#history.add({ job, record, stack, finishedAt: Date.now(), order: ++this.#order, retry })
  }

  /** It keeps the job, and nothing of its request. */
  #retryOf (job: Job, { log, scope, reqId, settings }: Origin): () => Promise<unknown> {
    return () => this.add({ ...job, delay: 0 }, { log, scope, reqId, settings })
  }

  #all (): Array<{ record: JobRecord<string, string>, order: number }> {
    return [...this.#unfinished.values(), ...this.#history.all()]
  }
}
