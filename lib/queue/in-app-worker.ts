import type { FastifyInstance } from 'fastify'
import type { WorkerOptions } from '../../types/queue'
import { addLateCloseHook, afterBoot, settingsOf } from '../add-on'
import { QueueWorker } from './create-worker'
import type { FailoverStore } from './failover'
import type { Definitions } from './jobs/definitions'

interface WorkerInApp {
  readonly options: WorkerOptions
  readonly definitions: Definitions
  /** The app's store, if it has the option `failover`. */
  readonly failover: FailoverStore | undefined
  /** Gets the worker before it starts, so that later `onReady` hooks find it. */
  readonly onCreated: (worker: QueueWorker) => void
}

/** Runs a worker from when the boot has succeeded until the app closes, with the app's logger, `onError` and limits. */
export function runWorkerInApp (fastify: FastifyInstance, inApp: WorkerInApp): void {
  const { options, definitions, failover, onCreated } = inApp
  let worker: QueueWorker | undefined

  async function closeWorker (): Promise<void> {
    return worker?.close()
  }

  // The scope's settings are complete by now, and options that BullMQ refuses can still fail the boot.
  fastify.addHook('onReady', async function createWorker () {
    const { onError, shutdownTimeout, timeout, maxCallbacks } = settingsOf(fastify)
    const withDefaults = { log: fastify.log, onError, shutdownTimeout, ...options }
    worker = new QueueWorker(withDefaults, definitions, { callbackLimits: { timeout, maxCallbacks }, failover })
    onCreated(worker)
    afterBoot(fastify, (error) => {
      if (error === null) worker!.start()
      else closeWorker()
    })
  })

  // The worker stops taking jobs at once. As with deferred work, the wait for its running jobs comes after the
  // server's close and before any other `onClose` hook.
  fastify.addHook('preClose', function stopWorker (done) {
    const closed = closeWorker()
    addLateCloseHook(fastify, () => closed)
    done()
  })
  // Fastify skips that hook if an earlier `preClose` hook has failed.
  fastify.addHook('onClose', closeWorker)
}
