import type { FastifyInstance } from 'fastify'
import type { Worker, WorkerOptions } from '../../../types/queue'
import { addLateCloseHook, settingsOf } from '../../add-on'
import type { Definitions } from '../options'
import { QueueWorker } from './worker'

/** Runs a worker from when the app is ready until it closes, with the app's logger, `onError` and limits. */
export function runWorkerInApp (fastify: FastifyInstance, options: WorkerOptions, definitions: Definitions, onStarted: (worker: Worker) => void): void {
  let worker: Worker | undefined
  const close = async (): Promise<void> => worker?.close()

  // Before that, a job would miss the decorators of later plugins.
  fastify.addHook('onReady', async function startWorker () {
    const { onError, shutdownTimeout, timeout, maxCallbacks } = settingsOf(fastify)
    onStarted(worker = new QueueWorker({ log: fastify.log, onError, shutdownTimeout, ...options }, definitions, { timeout, maxCallbacks }))
  })

  // As for deferred work, the wait itself comes after the server's close and before any other `onClose` hook.
  fastify.addHook('preClose', function stopWorker (done) {
    const closed = close()
    addLateCloseHook(fastify, () => closed)
    done()
  })
  fastify.addHook('onClose', close)
}
