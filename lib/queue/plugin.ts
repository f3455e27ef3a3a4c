import { AsyncResource } from 'node:async_hooks'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { AnyRequest, Plugin } from '../../types/core'
import type { AppDispatchOptions, DispatchOptions, QueueOptions } from '../../types/queue'
import {
  assertCore,
  logProblem,
  onRoutesReady,
  prepareForWorkBeforeResponse,
  runnerOf,
  schedulerOf,
  settingsOf,
  type RouteContext
} from '../add-on'
import { noop } from '../support/async'
import { InvalidOption } from '../support/errors'
import { checkPluginOptions, checkThis, quote } from '../support/validate'
import { openBackend } from './open-backend'
import { createDeferQueue, getJob } from './defer-queue'
import { Dispatcher, dispatchers, originOf } from './dispatch'
import { SecondQueue } from './jobs/errors'
import { checkJobs, type Definitions } from './jobs/definitions'
import { checkWorkerOption, defaults, PLUGIN, pluginRules } from './options'
import { BullMqStore } from './bullmq/store'
import { FailoverStore } from './failover'
import { FakeStore } from './memory/fake'
import { InProcessStore } from './memory/store'
import type { Store } from './jobs/store'
import { runWorkerInApp } from './in-app-worker'

const fastifyQueue: FastifyPluginAsync<QueueOptions> = async function fastifyQueue (fastify, given) {
  assertCore(fastify, PLUGIN)
  const options = checkPluginOptions(PLUGIN, given, pluginRules)
  if (dispatchers.own(fastify).dispatcher !== undefined) throw new SecondQueue()
  const definitions = checkJobs(PLUGIN, options.jobs, fastify)
  const { worker = false, connection, failover, fake, maxWaiting, ...sharedWithWorker } = options
  const ownWorkerOptions = checkWorkerOption(worker)
  const { maxPayloadBytes, queueName } = { ...defaults, ...options }

  const store = openStore(fastify, options, definitions)
  fastify.addHook('onClose', () => store.close())
  // The cause is most likely an environment variable that is not set.
  if ('connection' in given && store instanceof InProcessStore) {
    const message = `${PLUGIN}: option 'connection' is undefined, so jobs run in this process and are not durable`
    logProblem(fastify, 'warn', {}, message)
  }

  const dispatcher = new Dispatcher(definitions, maxPayloadBytes, store)
  dispatchers.own(fastify).dispatcher = dispatcher
  onRoutesReady(fastify, prepareDurableRoutes)
  decorateDispatch(fastify, dispatcher)

  const deferQueue = createDeferQueue(store)
  fastify.decorate('deferQueue', deferQueue as FastifyInstance['deferQueue'])
  fastify.decorate('getJob', ((id: string) => getJob(store, id)) as FastifyInstance['getJob'])
  fastify.decorate('dispatchedJobs', function dispatchedJobs () {
    if (store instanceof FakeStore) return store.dispatched() as ReturnType<FastifyInstance['dispatchedJobs']>
    throw new InvalidOption(`dispatchedJobs() lists the jobs of a fake queue. Register ${PLUGIN} with { fake: true }.`)
  })

  // Only the jobs that a server keeps need a worker.
  if (connection === undefined || fake === true) return
  if (worker === false) {
    const jobs = `the jobs of the queue ${quote(queueName)}`
    fastify.log.info(`fastify-defer: this app has no worker, so ${jobs} wait for one elsewhere`)
    return
  }
  const workerOptions = { ...sharedWithWorker, connection, ...ownWorkerOptions }
  const failoverStore = store instanceof FailoverStore ? store : undefined
  runWorkerInApp(fastify, workerOptions, definitions, failoverStore, (created) => { deferQueue.worker = created })
}

function openStore (fastify: FastifyInstance, options: QueueOptions, definitions: Definitions): Store {
  const settings = { ...defaults, ...options }
  const { connection, queueName, poolSize, enqueueTimeout, maxWaiting, telemetry } = settings
  const inProcess = (): InProcessStore => new InProcessStore(definitions, schedulerOf(fastify)!, maxWaiting)

  if (settings.fake) return new FakeStore()
  if (connection === undefined) return inProcess()

  const backend = openBackend({ connection, queueName, poolSize }, fastify.log)
  const durable = new BullMqStore(backend, enqueueTimeout, telemetry)
  durable.connect()
  return settings.failover === true ? new FailoverStore(durable, inProcess()) : durable
}

/** The response of a route that can dispatch durable jobs has to wait until they are stored. */
function prepareDurableRoutes (contexts: readonly RouteContext[]): void {
  for (const context of contexts) {
    const queues = dispatchers.chain(context.server)
    if (queues.some(({ dispatcher }) => dispatcher!.store.isDurable)) prepareForWorkBeforeResponse(context)
  }
}

/** Adds `request.dispatch`, which follows its request, and `app.dispatch`, which is unconditional. */
function decorateDispatch (fastify: FastifyInstance, dispatcher: Dispatcher): void {
  const scheduler = schedulerOf(fastify)!
  const bootContext = new AsyncResource('fastify-defer')

  function requestDispatch (this: AnyRequest, name: string, payload?: unknown, options?: DispatchOptions) {
    checkThis(this, 'request', 'dispatch')
    return dispatcher.dispatch(runnerOf(this), dispatcher.createJob(name, payload, options))
  }

  async function appDispatch (this: FastifyInstance, name: string, payload?: unknown, options?: AppDispatchOptions) {
    checkThis(this, 'app', 'dispatch')
    const job = dispatcher.createJob(name, payload, options)
    const origin = originOf({ log: this.log, scope: this }, settingsOf(this))
    const add = (): Promise<unknown> => dispatcher.add(job, origin)

    // A job in process must not run inside the caller's request or transaction. A stored one keeps the caller's trace.
    const added = dispatcher.store.isDurable ? add() : bootContext.runInAsyncScope(add)
    // A shutdown waits until the store has the job.
    const link = scheduler.track({ abandon: noop })
    await added.finally(() => scheduler.untrack(link))
    return { id: job.id }
  }

  fastify.decorateRequest('dispatch', requestDispatch)
  fastify.decorate('dispatch', appDispatch)
}

export const plugin: Plugin<QueueOptions> = fp(fastifyQueue, { name: 'fastify-defer-queue', fastify: '5.x' })
