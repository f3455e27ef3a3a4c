import type { DispatchedJob, JobState } from '../../../types/queue'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import type { Store } from '../jobs/store'

/** Only notes the jobs. It counts as durable, so that they are listed by the time `inject` resolves. */
export class FakeStore implements Store {
  readonly isDurable = true
  readonly #jobs: Job[] = []

  async add (job: Job): Promise<void> {
    this.#jobs.push(job)
  }

  readonly addThrough = this.add

  async get (): Promise<undefined> {}

  readonly inspect = this.get

  async count (): Promise<Record<JobState, number>> {
    return { waiting: 0, running: 0, completed: 0, failed: 0 }
  }

  async list (): Promise<never[]> {
    return []
  }

  async retry (): Promise<boolean> {
    return false
  }

  readonly cancel = this.retry

  readonly remove = this.retry

  async close (): Promise<void> {}

  dispatched (): DispatchedJob[] {
    return this.#jobs.map(({ id, name, json, options }) => ({ id, name, payload: fromJson(json), options }))
  }
}
