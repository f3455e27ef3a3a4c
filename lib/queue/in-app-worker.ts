import type { FastifyInstance } from 'fastify'
import type { WorkerOptions } from '../../types/queue'
import { addLateCloseHook, settingsOf } from '../add-on'
import type { Definitions } from './jobs/definitions'
import type { FailoverStore } from './failover'
import { QueueWorker } from './create-worker'

/**
 * Runs a worker from when the boot has succeeded until the app closes, with the app's logger, `onError` and limits.
 * `onCreated` gets the worker before that, so that later `onReady` hooks find it.
 */
export function runWorkerInApp (
  fastify: FastifyInstance,
  options: WorkerOptions,
  definitions: Definitions,
  failover: FailoverStore | undefined,
  onCreated: (worker: QueueWorker) => void
): void {
  let worker: QueueWorker | undefined
  const close = async (): Promise<void> => worker?.close()

  // The scope's settings are complete by now, and options that BullMQ refuses can still fail the boot.
  fastify.addHook('onReady', async function createWorker () {
    const { onError, shutdownTimeout, timeout, maxCallbacks } = settingsOf(fastify)
    const withDefaults = { log: fastify.log, onError, shutdownTimeout, ...options }
    const created = new QueueWorker(withDefaults, definitions, { callbackLimits: { timeout, maxCallbacks }, failover })
    worker = created
    onCreated(created)

    // During the boot, `ready` waits for that same boot, and so calls back after the last `onReady` hook of any scope.
    fastify.ready((error) => {
      if (error === null) created.start()
      else created.close()
    })
  })

  // As for deferred work, the wait itself comes after the server's close and before any other `onClose` hook.
  fastify.addHook('preClose', function stopWorker (done) {
    const closed = close()
    addLateCloseHook(fastify, () => closed)
    done()
  })
  fastify.addHook('onClose', close)
}
