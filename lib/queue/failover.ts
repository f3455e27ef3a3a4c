import type { InspectedJob, JobRecord, JobState } from '../../types/queue'
import { logProblem, type DeferredCallback, type Runner } from '../add-on'
import type { Job } from './jobs/job'
import type { Origin, Page, Store } from './jobs/store'
import type { InProcessStore } from './memory/store'
import { PendingJobs } from './pending-jobs'

/** An outage affects every job, so it is logged at most once in so many milliseconds, with a running total. */
const WARNING_INTERVAL = 1_000

/** A durable store, with the in-process store behind it for the jobs that it cannot take. */
export class FailoverStore implements Store {
  readonly isDurable = true
  readonly #durable: Store
  readonly #local: InProcessStore
  #failedOver = 0
  #nextWarningAt = 0

  constructor (durable: Store, local: InProcessStore) {
    this.#durable = durable
    this.#local = local
  }

  /** For a job that depends on no request or command, and so may run at once. */
  async add (job: Job, origin: Origin): Promise<void> {
    const isStored = await this.#tryToStore(job, origin)
    if (!isStored) await this.#local.addDetached(job, origin)
  }

  /** For a job of a request or command. If it cannot be stored, it waits for its turn as any job in process does. */
  addPending (runner: Runner, job: Job, origin: Origin): DeferredCallback {
    const storeOrTakeOver = async (): Promise<void> => {
      const isStored = await this.#tryToStore(job, origin)
      if (!isStored) this.#local.upcoming.takeOver(runner, job, origin, placeholder)
    }
    const placeholder = PendingJobs.of(runner).add(job, storeOrTakeOver, { failsOver: true })
    return placeholder
  }

  /** Resolves to whether the server has the job. */
  async #tryToStore (job: Job, origin: Origin): Promise<boolean> {
    // The server does not know the ids that are kept here, so it would run such a job a second time.
    if (this.#isHere(job.id)) return false
    try {
      await this.#durable.add(job, origin)
      return true
    } catch (error) {
      this.#warn(error, job, origin)
      return false
    }
  }

  /** A job in a transaction never fails over, because here it would outlive a rollback. */
  get addInTransaction (): Store['addInTransaction'] {
    return this.#durable.addInTransaction
  }

  get (id: string): Promise<JobRecord | undefined> {
    return this.#storeOf(id).get(id)
  }

  inspect (id: string): Promise<InspectedJob | undefined> {
    return this.#storeOf(id).inspect(id)
  }

  retry (id: string): Promise<boolean> {
    return this.#storeOf(id).retry(id)
  }

  cancel (id: string): Promise<boolean> {
    return this.#storeOf(id).cancel(id)
  }

  remove (id: string): Promise<boolean> {
    return this.#storeOf(id).remove(id)
  }

  /** Like `list`, it rejects in an outage, because the jobs in this process would be mistaken for all the jobs. */
  async count (): Promise<Record<JobState, number>> {
    const stored = await this.#durable.count()
    const here = await this.#local.count()
    return {
      waiting: stored.waiting + here.waiting,
      running: stored.running + here.running,
      completed: stored.completed + here.completed,
      failed: stored.failed + here.failed
    }
  }

  /** The jobs that are here come first, and the stored ones continue that list. */
  async list ({ states, limit, offset }: Page): Promise<JobRecord[]> {
    const [here, counts] = await Promise.all([
      this.#local.list({ states, limit, offset }),
      this.#local.count()
    ])
    const totalHere = states.reduce((sum, state) => sum + counts[state], 0)
    const offsetInStored = Math.max(offset - totalHere, 0)
    const stored = await this.#durable.list({ states, limit, offset: offsetInStored })
    return [...here, ...stored].slice(0, limit)
  }

  /** The app's shutdown has waited for the jobs that are here already. */
  close (): Promise<void> {
    return this.#durable.close()
  }

  /** A job that is here is found without the server, which may still be down. */
  #storeOf (id: string): Store {
    return this.#isHere(id) ? this.#local : this.#durable
  }

  #isHere (id: string): boolean {
    return this.#local.keeps(id) || this.#local.upcoming.has(id)
  }

  #warn (error: unknown, job: Job, origin: Origin): void {
    this.#failedOver++
    const now = performance.now()
    if (now < this.#nextWarningAt) return
    this.#nextWarningAt = now + WARNING_INTERVAL

    const fields = { err: error, job: job.name, jobId: job.id, failedOver: this.#failedOver }
    logProblem(origin, 'warn', fields, 'job could not be stored, so it runs in this process and is not durable')
  }
}
