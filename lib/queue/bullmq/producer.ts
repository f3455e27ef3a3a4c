import type { Queue } from 'bullmq'
import type { JobRecord } from '../../../types/queue'
import type { Page } from '../jobs/store'
import type { AppTransaction } from '../jobs/transaction-option'
import type { TimeLeft } from './deadline'
import type { StoredJob } from './format'

/** A job on its way to the server. */
export interface NewJob extends StoredJob {
  /** With telemetry, this runs a function in the async context of the job's `dispatch`. */
  inContext<Result> (fn: () => Result): Result
}

export function addOne (queue: Queue, { name, data, opts, inContext }: NewJob): Promise<unknown> {
  return inContext(() => queue.add(name, data, opts))
}

/**
 * What the store needs from Redis or PostgreSQL beyond BullMQ's `Queue`.
 * It fails at once while the server is down, and reconnects by itself. Each `queue` is one that `use` has given.
 */
export interface Producer {
  /** How many calls of `add` are worth having under way at once. */
  readonly concurrency: number

  /** Waits for at most one attempt to connect. A server that can be told to give up gets `timeLeft` for the work. */
  use<Result> (fn: (queue: Queue) => Promise<Result>, timeLeft: TimeLeft): Promise<Result>
  /** Called when the server has not answered in time, so that the connection can be replaced. */
  onTimeout (): void
  close (): Promise<void>

  /** Adds the jobs in order. None of them is debounced. */
  add (queue: Queue, jobs: NewJob[]): Promise<unknown>
  /** Adds a job in the app's transaction, which only PostgreSQL can do. Its errors are fit to be shown. */
  addInTransaction? (job: NewJob, transaction: AppTransaction): Promise<unknown>
  list (queue: Queue, page: Page): Promise<JobRecord[]>
  /** Removes a job only if it waits. */
  cancel (queue: Queue, storedId: string): Promise<boolean>
  /** Removes a job only if it has completed or failed. */
  remove (queue: Queue, storedId: string): Promise<boolean>
  /** When a job that is delayed or backs off comes due, as `Date.now()` counts. BullMQ's `Job` does not say. */
  dueTimeOf (queue: Queue, storedId: string): Promise<number | undefined>

  // These three are for debouncing. debounce-key.ts says what a mark is.

  /** The id of the job that has this key for BullMQ's deduplication, which is the one dispatched last. */
  readLatestDebounced (queue: Queue, key: string): Promise<string | undefined>
  readMark (queue: Queue, key: string): Promise<string | undefined>
  /** Sets a mark to `to` for `ms`, if it is still `from`. Resolves to whether it was. */
  swapMark (queue: Queue, key: string, from: string | undefined, to: string, ms: number): Promise<boolean>
}
