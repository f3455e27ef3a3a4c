import type { DispatchedJob, JobState } from '../../../types/queue'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import type { Store } from '../jobs/store'

/** The store of the option `fake`, which only lists the jobs for `app.dispatchedJobs()`. */
export class FakeStore implements Store {
  /** A durable store gets the jobs before the response, so they are listed by the time `inject` resolves. */
  readonly isDurable = true
  readonly #jobs: Job[] = []

  async add (job: Job): Promise<void> {
    this.#jobs.push(job)
  }

  /** The transaction is never called, so a test needs no database. */
  addInTransaction (job: Job): Promise<void> {
    return this.add(job)
  }

  dispatched (): DispatchedJob[] {
    return this.#jobs.map(({ id, name, json, options }) => ({ id, name, payload: fromJson(json), options }))
  }

  // To `app.getJob` and `app.deferQueue`, the queue is always empty.

  async get (): Promise<undefined> {}

  async inspect (): Promise<undefined> {}

  async count (): Promise<Record<JobState, number>> {
    return { waiting: 0, running: 0, completed: 0, failed: 0 }
  }

  async list (): Promise<never[]> {
    return []
  }

  async retry (): Promise<boolean> {
    return false
  }

  async cancel (): Promise<boolean> {
    return false
  }

  async remove (): Promise<boolean> {
    return false
  }

  async close (): Promise<void> {}
}
