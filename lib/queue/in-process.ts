import { setTimeout as sleep } from 'node:timers/promises'
import type { DeferContext } from '../../types/core'
import type { JobHandler } from '../../types/queue'
import type { Exchange } from '../seam'
import { MAX_DELAY } from '../validate'
import { RETRY_MESSAGE, runAttempt } from './attempt'
import { payloadOf, type Job } from './job'

/** BullMQ's own formula. */
function waitBefore (attempt: number, { delay, backoff }: Job): number {
  if (attempt === 1) return delay
  return backoff.type === 'fixed' ? backoff.delay : Math.min(backoff.delay * 2 ** (attempt - 2), MAX_DELAY)
}

async function runWithRetries ({ request, route }: Exchange, job: Job, handler: JobHandler, context: DeferContext): Promise<void> {
  const { runner, settings: { timeout, maxCallbacks, onError } } = route
  const { signal } = context
  const log = context.log.child({ job: job.name, jobId: job.id })
  const settings = { timeout, maxCallbacks, onError: onError && ((error: unknown, details: { name: string | undefined }) => onError(error, { ...details, request })) }

  for (let attempt = 1; ; attempt++) {
    const wait = waitBefore(attempt, job)
    if (wait > 0) await sleep(wait, undefined, { signal })
    // Only the attempts count against `concurrency`, not the waits between them.
    await new Promise<void>((resolve) => runner.acquire({ resume: resolve }))
    try {
      return await runAttempt({ handler, payload: payloadOf(job), id: job.id, attempt, log, shutdown: signal, timeout, settings })
    } catch (error) {
      // By its name, BullMQ knows the error that means "do not retry".
      if (attempt === job.attempts || signal.aborted || (error as Error | undefined)?.name === 'UnrecoverableError') throw error
      log.warn({ err: error, attempt }, RETRY_MESSAGE)
    } finally {
      runner.release()
    }
  }
}

/** Runs a job as deferred work. As on BullMQ, its waits hold up neither the request's callbacks nor its other jobs. */
export function dispatchInProcess (exchange: Exchange, job: Job, handler: JobHandler): void {
  const { task } = exchange.work.callbacks.add((context) => runWithRetries(exchange, job, handler, context), { always: job.always, timeout: 0 })
  // The name is for reports only. Jobs that share one all run.
  task.name = job.name
  task.detached = true
}
