import type { Job as BullJob, Queue } from 'bullmq'
import { debounceStampOf } from './format'
import type { Producer } from './producer'

// Debouncing follows three rules on every store. memory/debouncer.ts applies them to the jobs in this process.
//
// 1. A dispatch removes the jobs of its key that wait.
// 2. A job that a worker fetches is removed if a later job of its key waits, or has ever begun.
// 3. Otherwise it waits for its turn while an earlier job runs. When it begins, it removes the earlier ones that wait.
//
// On a server, add-debounced.ts applies the first rule, and worker/debounce.ts the others.
//
// They have to find the other jobs of a key. BullMQ's deduplication key names the job that was dispatched last.
// For the rest we keep marks. A mark is a short text on the server that names one job, and that all workers share.

/** A key has two marks: `begun` names the latest job that has begun, and `next` the latest that waited for its turn. */
export type MarkKind = 'begun' | 'next'

/** Workers of other releases share the marks, so their names and their texts have to stay as they are. */
const MARK_PREFIXES = { begun: 'debounced:', next: 'debounce-held:' }

/** For so long after a job has begun, an earlier one that is tried again is known to be out of date. */
const MARK_LIFETIME = 24 * 60 * 60 * 1_000

const UNFINISHED_STATES = ['active', 'waiting', 'prioritized', 'delayed']

export interface Mark {
  readonly id: string
  /** When that job was dispatched, as in its stamp. */
  readonly at: number
  /** The mark as it is stored. */
  readonly text: string
}

/** A job of the key that waits or runs. */
export interface UnfinishedJob {
  readonly job: BullJob
  readonly at: number
  readonly isActive: boolean
}

/** What Redis or PostgreSQL knows of the jobs with one debounce key. */
export class DebounceKey {
  readonly #queue: Queue
  readonly #producer: Producer
  readonly #key: string

  constructor (queue: Queue, producer: Producer, key: string) {
    this.#queue = queue
    this.#producer = producer
    this.#key = key
  }

  /** The id of the job that was dispatched last. */
  readLatestId (): Promise<string | undefined> {
    return this.#producer.readLatestDebounced(this.#queue, this.#key)
  }

  async readMark (kind: MarkKind): Promise<Mark | undefined> {
    const text = await this.#producer.readMark(this.#queue, MARK_PREFIXES[kind] + this.#key)
    if (text === undefined) return undefined
    const [at, id] = JSON.parse(text)
    return { id, at, text }
  }

  /** Points a mark at `job`. Resolves to false if somebody else has changed it since it was read as `from`. */
  moveMark (kind: MarkKind, from: Mark | undefined, job: BullJob, at: number): Promise<boolean> {
    // The token is new for each fetch, so of two workers that have read the same text, only one succeeds.
    const text = JSON.stringify([at, job.id, job.token])
    return this.#producer.swapMark(this.#queue, MARK_PREFIXES[kind] + this.#key, from?.text, text, MARK_LIFETIME)
  }

  /** Ids are free again once their jobs are gone, so the job that has this one now may belong to another key. */
  async findUnfinished (id: string | undefined): Promise<UnfinishedJob | undefined> {
    if (id === undefined) return undefined
    const state = await this.#queue.getJobState(id)
    if (!UNFINISHED_STATES.includes(state)) return undefined

    const job = await this.#queue.getJob(id)
    const stamp = job && debounceStampOf(job)
    if (job === undefined || stamp?.key !== this.#key) return undefined
    return { job, at: stamp.at, isActive: state === 'active' }
  }

  /** Removes the candidates that wait and were dispatched before `at`, or at that very time in another process. */
  async removeEarlier (candidates: Array<UnfinishedJob | undefined>, at: number): Promise<void> {
    for (const candidate of candidates) {
      const isEarlier = candidate !== undefined && candidate.at <= at
      // `cancel` decides whether it waits, because a job that was active when it was read may have been put back.
      if (isEarlier) await this.#producer.cancel(this.#queue, candidate.job.id!)
    }
  }
}
