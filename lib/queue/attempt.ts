import type { FastifyBaseLogger } from 'fastify'
import type { JobHandler } from '../../types/queue'
import { runCommand, Scheduler, type Settings } from '../add-on'
import { untilAborted } from '../support/async'
import { Timeout } from '../support/errors'

export interface Attempt {
  readonly handler: JobHandler
  readonly payload: unknown
  readonly id: string
  readonly attempt: number
  readonly log: FastifyBaseLogger
  /** Aborts when a shutdown gives up on the job. */
  readonly shutdown: AbortSignal
  /** Milliseconds for the handler; 0 is no limit. */
  readonly timeout: number
  /** For the callbacks that the handler defers. */
  readonly settings: Partial<Settings>
}

/** Runs a job's handler once, then what it deferred. Settles when it is aborted, even if the handler does not. */
export async function runAttempt ({ handler, payload, id, attempt, log, shutdown, timeout, settings }: Attempt): Promise<void> {
  shutdown.throwIfAborted()
  const controller = new AbortController()
  const { signal } = controller
  const onShutdown = (): void => controller.abort(shutdown.reason)
  shutdown.addEventListener('abort', onShutdown)
  const timer = timeout > 0 ? setTimeout(() => controller.abort(new Timeout('A job', timeout)), timeout) : undefined

  const runHandler = (): Promise<unknown> => untilAborted(signal, () => handler(payload, { signal, id, attempt, log })).finally(() => {
    clearTimeout(timer)
    shutdown.removeEventListener('abort', onShutdown)
  })
  const scheduler = new Scheduler()
  shutdown.addEventListener('abort', () => scheduler.close())
  await runCommand(runHandler, { scheduler, settings, source: { log } })
}

export const RETRY_MESSAGE = 'job failed and will be tried again'
