import { AsyncResource } from 'node:async_hooks'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { AnyRequest, Plugin } from '../../types/core'
import type { AppDispatchOptions, DispatchOptions, QueueOptions } from '../../types/queue'
import { assertCore, logProblem, onRoutesReady, prepareForEarlyWork, runOf, schedulerOf, settingsOf, type RouteContext } from '../add-on'
import { noop } from '../support/async'
import { InvalidOption } from '../support/errors'
import { checkPluginOptions, checkThis, quote } from '../support/validate'
import { createDeferQueue, getJob } from './defer-queue'
import { SecondQueue } from './errors'
import { Dispatcher, dispatchers, originOf } from './dispatch'
import { openBackend } from './backends/open'
import { checkJobs, checkOwnWorker, defaults, PLUGIN, pluginRules, type Definitions } from './options'
import { BullMqStore } from './stores/bullmq'
import { FakeStore } from './stores/fake'
import { InProcessStore } from './stores/in-process'
import type { Store } from './stores/store'
import { runWorkerInApp } from './worker/in-app'

function openStore (fastify: FastifyInstance, options: QueueOptions, definitions: Definitions): Store {
  const { fake, connection, queueName, poolSize, enqueueTimeout, maxWaiting, telemetry } = { ...defaults, ...options }
  if (fake) return new FakeStore()
  if (connection === undefined) return new InProcessStore(definitions, schedulerOf(fastify)!, maxWaiting)
  const store = new BullMqStore(openBackend({ connection, queueName, poolSize }, fastify.log), enqueueTimeout, telemetry)
  store.connect()
  return store
}

function prepareRoutes (contexts: readonly RouteContext[]): void {
  for (const context of contexts) if (dispatchers.chain(context.server).some(({ dispatcher }) => dispatcher!.store.isDurable)) prepareForEarlyWork(context)
}

const fastifyQueue: FastifyPluginAsync<QueueOptions> = async function fastifyQueue (fastify, given) {
  assertCore(fastify, PLUGIN)
  const options = checkPluginOptions(PLUGIN, given, pluginRules)
  if (dispatchers.own(fastify).dispatcher !== undefined) throw new SecondQueue()
  const definitions = checkJobs(PLUGIN, options.jobs, fastify)
  const { worker = false, fake, maxWaiting, ...shared } = options
  const ownWorker = checkOwnWorker(typeof worker === 'boolean' ? {} : worker)
  const store = openStore(fastify, options, definitions)
  fastify.addHook('onClose', () => store.close())
  // Most likely an environment variable that is not set.
  if ('connection' in given && store instanceof InProcessStore) {
    logProblem(fastify, 'warn', {}, `${PLUGIN}: option 'connection' is undefined, so jobs run in this process and are not durable`)
  }

  const dispatcher = dispatchers.own(fastify).dispatcher = new Dispatcher(definitions, options.maxPayloadBytes ?? defaults.maxPayloadBytes, store)
  onRoutesReady(fastify, prepareRoutes)
  const scheduler = schedulerOf(fastify)!
  const bootContext = new AsyncResource('fastify-defer')

  fastify.decorateRequest('dispatch', function dispatch (this: AnyRequest, name: string, payload?: unknown, options?: DispatchOptions) {
    checkThis(this, 'request', 'dispatch')
    return dispatcher.dispatch(runOf(this), dispatcher.createJob(name, payload, options))
  })

  fastify.decorate('dispatch', async function dispatch (this: FastifyInstance, name: string, payload?: unknown, options?: AppDispatchOptions) {
    checkThis(this, 'app', 'dispatch')
    const job = dispatcher.createJob(name, payload, options)
    const add = (): Promise<unknown> => dispatcher.add(job, originOf({ log: this.log, scope: this }, settingsOf(this)))
    // A job in process must not run inside the caller's request or transaction. A stored one keeps the caller's trace.
    const added = store.isDurable ? add() : bootContext.runInAsyncScope(add)
    const link = scheduler.track({ abandon: noop })
    await added.finally(() => scheduler.untrack(link))
    return { id: job.id }
  })

  const deferQueue = createDeferQueue(store)
  fastify.decorate('deferQueue', deferQueue as FastifyInstance['deferQueue'])
  if (worker !== false && store instanceof BullMqStore) {
    runWorkerInApp(fastify, { ...shared, connection: shared.connection!, ...ownWorker }, definitions, (started) => { deferQueue.worker = started })
  } else if (store instanceof BullMqStore) {
    const queueName = quote(options.queueName ?? defaults.queueName)
    fastify.log.info(`fastify-defer: this app has no worker, so the jobs of the queue ${queueName} wait for one elsewhere`)
  }

  fastify.decorate('getJob', ((id: string) => getJob(store, id)) as FastifyInstance['getJob'])

  fastify.decorate('dispatchedJobs', function dispatchedJobs () {
    if (store instanceof FakeStore) return store.dispatched() as ReturnType<FastifyInstance['dispatchedJobs']>
    throw new InvalidOption(`dispatchedJobs() lists the jobs of a fake queue. Register ${PLUGIN} with { fake: true }.`)
  })
}

export const plugin: Plugin<QueueOptions> = fp(fastifyQueue, { name: 'fastify-defer-queue', fastify: '5.x' })
