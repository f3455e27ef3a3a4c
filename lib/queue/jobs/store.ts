import type { InspectedJob, JobRecord, JobState } from '../../../types/queue'
import type { RunnerSettings, ReportSource } from '../../add-on'
import type { AppTransaction } from './transaction-option'
import type { Job } from './job'

const DAY = 24 * 60 * 60

/** How many finished jobs a store keeps, and for how many seconds. */
export const retention = {
  completed: { count: 1_000, age: DAY },
  failed: { count: 10_000, age: 30 * DAY }
} as const

/** Where a job comes from. */
export interface Origin extends ReportSource {
  /** The Fastify scope or the worker. */
  readonly scope: object | undefined
  /** That of the request at the start of it all. */
  readonly reqId: string | undefined
  /** For the job, and for the callbacks that it defers. */
  readonly settings: Partial<Pick<RunnerSettings, 'timeout' | 'maxCallbacks' | 'onError'>>
  /** It comes straight from a request, not from a command or another job. */
  readonly isRequest?: boolean
  /** The host may freeze the process once the request's work is done. */
  readonly isServerless?: boolean
}

export interface Page {
  readonly states: readonly JobState[]
  readonly limit: number
  readonly offset: number
}

/** Keeps jobs until they have run: in this process, or in Redis or PostgreSQL through BullMQ. */
export interface Store {
  /** It has to have a request's jobs before the response is sent. */
  readonly isDurable: boolean
  /** Resolves once it has the job and needs nothing more of its origin. */
  add (job: Job, origin: Origin): Promise<unknown>
  /** Only where a job can be written through the app's own transaction. */
  addThrough?: ((job: Job, origin: Origin, transaction: AppTransaction) => Promise<unknown>) | undefined
  get (id: string): Promise<JobRecord | undefined>
  inspect (id: string): Promise<InspectedJob | undefined>
  count (): Promise<Record<JobState, number>>
  list (page: Page): Promise<JobRecord[]>
  retry (id: string): Promise<boolean>
  cancel (id: string): Promise<boolean>
  /** Takes only a job that has completed or failed. */
  remove (id: string): Promise<boolean>
  close (): Promise<void>
}
