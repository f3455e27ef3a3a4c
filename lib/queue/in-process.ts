import { setTimeout as sleep } from 'node:timers/promises'
import type { JobHandler } from '../../types/queue'
import type { Run } from '../add-on'
import { MAX_DELAY, untilAborted } from '../support/async'
import { Abandoned } from '../support/errors'
import { RETRY_MESSAGE, runAttempt } from './attempt'
import { payloadOf, type Job } from './job'

/** BullMQ's own formula. */
function waitBefore (attempt: number, { delay, backoff }: Job): number {
  if (attempt === 1) return delay
  return backoff.type === 'fixed' ? backoff.delay : Math.min(backoff.delay * 2 ** (attempt - 2), MAX_DELAY)
}

async function runWithRetries (run: Run, job: Job, handler: JobHandler, signal: AbortSignal): Promise<void> {
  const { scheduler, settings: { timeout, maxCallbacks, onError }, source: { request } } = run
  const log = run.source.log.child({ job: job.name, jobId: job.id })
  const settings = { timeout, maxCallbacks, onError: onError && ((error: unknown, details: { name: string | undefined }) => onError(error, { ...details, request })) }

  for (let attempt = 1; ; attempt++) {
    const wait = waitBefore(attempt, job)
    if (wait > 0) await sleep(wait, undefined, { signal })
    // Only the attempts count against `concurrency`, not the waits between them.
    await new Promise<void>((resolve) => scheduler.acquire({ start: resolve }))
    try {
      return await runAttempt({ handler, payload: payloadOf(job), id: job.id, attempt, log, shutdown: signal, timeout, settings })
    } catch (error) {
      // By its name, BullMQ knows the error that means "do not retry".
      if (attempt === job.attempts || signal.aborted || (error as Error | undefined)?.name === 'UnrecoverableError') throw error
      log.warn({ err: error, attempt }, RETRY_MESSAGE)
    } finally {
      scheduler.release()
    }
  }
}

/** As on BullMQ, a job's waits hold up neither the request's callbacks nor its other jobs. */
export async function runInProcess (run: Run, job: Job, handler: JobHandler): Promise<void> {
  const { scheduler, source, settings } = run
  const shutdown = new AbortController()
  const link = scheduler.track({ abandon: () => shutdown.abort(new Abandoned()) })
  try {
    await untilAborted(shutdown.signal, () => runWithRetries(run, job, handler, shutdown.signal))
    scheduler.stats.completed++
  } catch (error) {
    scheduler.lose(shutdown.signal.aborted ? 'abandoned' : 'failed', error, { callback: job.name, job: job.name }, source, settings.onError)
  }
  scheduler.untrack(link)
}
