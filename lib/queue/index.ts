import type * as types from '../../types/queue'
import { createWorker } from './create-worker'
import { dispatch } from './dispatch'
import { migrate } from './migrate'
import { plugin } from './plugin'

/** `createWorker`, typed so that its worker's `dispatch` checks names and payloads against `Jobs`. */
type CreateWorker = (...args: Parameters<typeof createWorker>) => Promise<fastifyQueue.Worker>

const fastifyQueue = Object.assign(plugin, {
  default: plugin,
  fastifyQueue: plugin,
  createWorker: createWorker as CreateWorker,
  migrate,
  dispatch: dispatch as unknown as types.Dispatch<fastifyQueue.Jobs, types.JobHandle>
})

declare namespace fastifyQueue {
  /** Extend this with the type of your `jobs` to have names, payloads and results checked. */
  export interface Jobs {}
  export type Backoff = types.Backoff
  export type Connection = types.Connection
  export type Debounce = types.Debounce
  export type DeferQueue = types.DeferQueue<Jobs>
  export type DispatchOptions = types.DispatchOptions
  export type DispatchedJob = types.DispatchedOf<Jobs>
  export type JobContext = types.JobContext
  export type JobDefinition<Payload = any> = types.JobDefinition<Payload>
  export type JobHandle = types.JobHandle
  export type JobHandler<Payload = any> = types.JobHandler<Payload>
  export type JobRecord = types.RecordOf<Jobs>
  export type JobState = types.JobState
  export type QueueOptions = types.QueueOptions
  export type Worker = types.Worker<Jobs>
  export type WorkerOptions = types.WorkerOptions
}

// These stand here and not in types/, because they depend on `Jobs`, which users extend through this module.
declare module 'fastify' {
  interface FastifyRequest {
    /** Has a job run, if the request succeeds. */
    dispatch: types.Dispatch<fastifyQueue.Jobs, types.JobHandle>
  }

  interface FastifyInstance {
    /** Has a job run, whatever becomes of any request or transaction. Resolves once the queue has it. */
    dispatch: types.Dispatch<fastifyQueue.Jobs, Promise<{ id: string }>, types.AppDispatchOptions>
    /** Counts, lists, inspects, retries and removes the jobs of the queue. */
    readonly deferQueue: fastifyQueue.DeferQueue
    /** The state and the result of a job, for as long as the queue keeps it. */
    getJob (id: string): Promise<fastifyQueue.JobRecord | undefined>
    /** With `fake: true`, the jobs that would have been run. */
    dispatchedJobs (): fastifyQueue.DispatchedJob[]
  }
}

export = fastifyQueue

// Node finds the named exports of a CommonJS module only in lines of this form.
module.exports.fastifyQueue = plugin
module.exports.createWorker = createWorker
module.exports.dispatch = dispatch
module.exports.migrate = migrate
