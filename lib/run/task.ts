import type { AsyncResource } from 'node:async_hooks'
import type { DeferredFunction, Outcome } from '../../types/core'
import type { JobHooks } from '../deferred/callback'
import { functionName, type ErrorListener, type ReportSource, type WorkDescription } from './report'
import type { Loss, Scheduler } from './scheduler'

/** A callback or a terminate hook. */
export interface Task {
  readonly fn: DeferredFunction
  readonly reportedName: string | undefined
  readonly asyncContext: AsyncResource
  readonly timeout?: number | undefined
  /** Only for a callback that keeps a job's place. */
  readonly jobHooks?: JobHooks | undefined
  /** Only for a terminate hook: the user's own function, which `fn` calls. */
  readonly hook?: Function
}

/** What all the tasks of one request or command have in common. */
export interface TaskEnvironment {
  readonly scheduler: Scheduler
  readonly source: ReportSource
  readonly settings: { readonly timeout: number, readonly onError?: ErrorListener | undefined }
  readonly outcome: Outcome
}

export function describeTask (task: Task): WorkDescription {
  if (task.jobHooks !== undefined) return task.jobHooks.describe()
  return { callback: task.reportedName, function: functionName(task.hook ?? task.fn) }
}

/** Counts and reports a task that did not complete. `onError` runs in the task's async context. */
export function reportLoss (task: Task, loss: Loss, error: unknown, environment: TaskEnvironment): void {
  const { scheduler, source, settings } = environment
  task.jobHooks?.onEnded?.('lost')
  task.asyncContext.runInAsyncScope(() => scheduler.lose(loss, error, describeTask(task), source, settings.onError))
}
