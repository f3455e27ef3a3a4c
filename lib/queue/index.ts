import type * as types from '../../types/queue'
import { plugin } from './plugin'
import { createWorker } from './worker'

const fastifyQueue = Object.assign(plugin, { default: plugin, fastifyQueue: plugin, createWorker })

declare namespace fastifyQueue {
  /** Extend this with the type of your `jobs` to have `request.dispatch` checked. */
  export interface Jobs {}
  export type DispatchOptions = types.DispatchOptions
  export type JobContext = types.JobContext
  export type JobHandler<Payload = any> = types.JobHandler<Payload>
  export type QueueOptions = types.QueueOptions
  export type Worker = types.Worker
  export type WorkerOptions = types.WorkerOptions
}

declare module 'fastify' {
  interface FastifyRequest {
    /** Has a job run, if the request succeeds. */
    dispatch: types.Dispatch<fastifyQueue.Jobs, void>
  }
}

export = fastifyQueue

// Node finds the named exports of a CommonJS module only in lines of this form.
module.exports.fastifyQueue = plugin
module.exports.createWorker = createWorker
