import type { DispatchedJob } from '../../../types/queue'
import type { Job } from '../job'
import { fromJson } from '../json'
import type { Store } from './store'

/** Only notes the jobs. It counts as durable, so that they are listed by the time `inject` resolves. */
export class FakeStore implements Store {
  readonly isDurable = true
  readonly #jobs: Job[] = []

  async add (job: Job): Promise<void> {
    this.#jobs.push(job)
  }

  async get (): Promise<undefined> {}

  async close (): Promise<void> {}

  list (): DispatchedJob[] {
    return this.#jobs.map(({ id, name, json, options }) => ({ id, name, payload: fromJson(json), options }))
  }
}
