import type { JobHandler } from '../../types/queue'
import { describeWork, functionName, logProblem, report, runCommand, Scheduler, type Label, type Source } from '../add-on'
import { untilAborted } from '../support/async'
import { Timeout } from '../support/errors'
import { isMute } from '../support/logger'
import { toJson } from './json'
import type { Origin } from './stores/store'

export const UNREADABLE = 'The job threw something that cannot be shown as text. Throw an Error.'

export interface Attempt {
  readonly handler: JobHandler
  readonly name: string
  readonly id: string
  readonly payload: unknown
  readonly attempt: number
  readonly maxResultBytes: number | undefined
  readonly origin: Origin
  /** Aborts when a shutdown gives up on the job. */
  readonly shutdown: AbortSignal
  /** Milliseconds for the handler; 0 is no limit. */
  readonly timeout: number
}

/** What is kept of a completed job: its result, or why that could not be kept. */
export interface Kept {
  readonly json?: string | undefined
  readonly error?: string
}

export function messageOf (error: unknown): string {
  try {
    return String(Object(error).message ?? error)
  } catch {
    return UNREADABLE
  }
}

/** Nothing is lost yet, so an app without a logger is not told. */
export function logRetry (source: Source, err: unknown, label: Label, attempt: number): void {
  if (!isMute(source.log)) logProblem(source, 'warn', { err, ...label, attempt }, 'job failed and will be tried again')
}

/** Runs a job's handler once, then what it deferred and dispatched. Settles when it is aborted, even if the handler does not. */
export async function runAttempt ({ handler, name, id, payload, attempt, maxResultBytes, origin, shutdown, timeout }: Attempt): Promise<Kept | undefined> {
  const { reqId, scope, routeName, request, settings } = origin
  const label = { job: name, function: functionName(handler) }
  // In process the request's logger has the id already, and `console` has no children.
  const log = origin.log.child?.({ job: name, jobId: id, ...(request === undefined && reqId !== undefined && { reqId }) }) ?? origin.log
  const source = { log, request, routeName, scope, reqId, isJob: true }

  // Its callbacks have a scheduler of their own, because the attempt occupies the slot that they would wait for.
  const scheduler = new Scheduler()
  const controller = new AbortController()
  const { signal } = controller
  shutdown.addEventListener('abort', () => {
    controller.abort(shutdown.reason)
    scheduler.close()
  })
  const timer = timeout > 0 ? setTimeout(() => controller.abort(new Timeout(describeWork(label, source), timeout)), timeout) : undefined
  const runHandler = (): Promise<unknown> => untilAborted(signal, () => handler(payload, { signal, id, attempt, log })).finally(() => clearTimeout(timer))
  const result = await runCommand(runHandler, { scheduler, settings, source })

  try {
    return maxResultBytes === undefined ? undefined : { json: toJson('result', name, result, maxResultBytes) }
  } catch (error) {
    // The work is done, so this must not bring another attempt.
    report(source, settings.onError, error, label, 'the result of a job could not be kept')
    return { error: messageOf(error) }
  }
}
