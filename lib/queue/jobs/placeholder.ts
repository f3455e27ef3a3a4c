import { DeferredCallback, type Runner } from '../../add-on'
import { noop } from '../../support/async'
import type { Job } from './job'

/** Passes a job to its store. */
export type AddToStore = () => Promise<unknown>

/**
 * A callback that keeps a job's place among the work of a request or command. The job runs if this should run.
 * The runner never calls its function, but its `jobHooks`, which are set by whoever keeps the job.
 */
export function createPlaceholder (job: Job): DeferredCallback {
  return new DeferredCallback(noop, null, job.options.always)
}

/** Calls `addToStore` in the async context of the dispatch, and keeps the runner unfinished until that has settled. */
export function handOver (runner: Runner, placeholder: DeferredCallback, addToStore: AddToStore): Promise<unknown> {
  runner.ref()
  return placeholder.asyncContext.runInAsyncScope(() => addToStore().finally(() => runner.unref()))
}
