import type { InspectedJob, JobRecord, JobState } from '../../../types/queue'
import type { RunnerSettings, ReportSource } from '../../add-on'
import type { AppTransaction } from './transaction-option'
import type { Job } from './job'

const DAY_IN_SECONDS = 24 * 60 * 60

/** How many finished jobs a store keeps, and for how many seconds. */
export const retention = {
  completed: { count: 1_000, age: DAY_IN_SECONDS },
  failed: { count: 10_000, age: 30 * DAY_IN_SECONDS }
} as const

/** Where a job comes from. */
export interface Origin extends ReportSource {
  /** The Fastify scope or the worker, in which the job's own dispatches find their queue. */
  readonly scope: object | undefined
  /** The id of the request that dispatched the job, directly or through other jobs. */
  readonly reqId: string | undefined
  /** For the job, and for the callbacks that it defers. */
  readonly settings: Partial<Pick<RunnerSettings, 'timeout' | 'maxCallbacks' | 'onError'>>
  /** It comes straight from a request, not from a command or another job. */
  readonly isRequest?: boolean
  /** The host may freeze the process once the request's work is done. */
  readonly isServerless?: boolean
}

/** The part of the jobs that `deferQueue.list` asks for. */
export interface Page {
  readonly states: readonly JobState[]
  readonly limit: number
  readonly offset: number
}

/** Keeps jobs until they have run: in this process, or in Redis or PostgreSQL through BullMQ. */
export interface Store {
  /** Whether a request's jobs have to be added before its response is sent. */
  readonly isDurable: boolean
  /** Resolves once it has the job and needs nothing more of its origin. */
  add (job: Job, origin: Origin): Promise<unknown>
  /** Writes a job through the app's own transaction. It is missing if the store cannot do that. */
  addInTransaction?: ((job: Job, origin: Origin, transaction: AppTransaction) => Promise<unknown>) | undefined

  // These answer `app.getJob` and `app.deferQueue`.
  get (id: string): Promise<JobRecord | undefined>
  inspect (id: string): Promise<InspectedJob | undefined>
  count (): Promise<Record<JobState, number>>
  list (page: Page): Promise<JobRecord[]>
  retry (id: string): Promise<boolean>
  cancel (id: string): Promise<boolean>
  remove (id: string): Promise<boolean>

  close (): Promise<void>
}
