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
import { BullMqStore } from './bullmq/store'
import { createDeferQueue, getJob } from './defer-queue'
import { createOrigin, Dispatcher, hasDurableQueue, hasOwnDispatcher, setDispatcher } from './dispatch'
import { FailoverStore } from './failover'
import { runWorkerInApp } from './in-app-worker'
import { checkJobs, type Definitions } from './jobs/definitions'
import { SecondQueue } from './jobs/errors'
import type { Store } from './jobs/store'
import { FakeStore } from './memory/fake'
import { InProcessStore } from './memory/store'
import { openBackend } from './open-backend'
import { checkWorkerOption, defaults, PLUGIN, pluginRules } from './options'

// Where a job is stored, and where it is run:
//
// - By default it stays in memory, and that store runs it in the slots of deferred work (memory/store.ts).
// - With `connection` it is stored in Redis or PostgreSQL (bullmq/store.ts). A worker runs it (create-worker.ts),
//   which is in this app or in another process.
// - With `failover` as well, a job that the server cannot take stays in memory and runs here (failover.ts).
// - With `fake` it is only listed, and never runs (memory/fake.ts).
//
// Wherever it runs, each attempt is an `Attempt` (jobs/attempt.ts), which calls the job's handler.

const fastifyQueue: FastifyPluginAsync<QueueOptions> = async function fastifyQueue (fastify, given) {
  assertCore(fastify, PLUGIN)
  const options = checkPluginOptions(PLUGIN, given, pluginRules)
  if (hasOwnDispatcher(fastify)) throw new SecondQueue()
  const definitions = checkJobs(PLUGIN, options.jobs, fastify)
  const { worker = false, connection, failover, fake, maxWaiting, ...sharedWithWorker } = options
  const ownWorkerOptions = checkWorkerOption(worker)
  const { maxPayloadBytes, queueName } = { ...defaults, ...options }

  // 1. The options choose the store.
  const store = openStore(fastify, options, definitions)
  fastify.addHook('onClose', () => store.close())
  if ('connection' in given && store instanceof InProcessStore) warnOfUndefinedConnection(fastify)

  // 2. `dispatch` makes a job, and the dispatcher takes it to the store.
  const dispatcher = new Dispatcher(definitions, maxPayloadBytes, store)
  setDispatcher(fastify, dispatcher)
  onRoutesReady(fastify, prepareDurableRoutes)
  decorateDispatch(fastify, dispatcher)

  // 3. The app can ask the store about its jobs.
  const deferQueue = createDeferQueue(store)
  fastify.decorate('deferQueue', deferQueue as FastifyInstance['deferQueue'])
  decorateLookups(fastify, store)

  // 4. The jobs that a server stores are run by a worker, which may be in this app.
  const needsWorker = connection !== undefined && fake !== true
  if (!needsWorker) return
  if (worker === false) return logMissingWorker(fastify, queueName)
  runWorkerInApp(fastify, {
    options: { ...sharedWithWorker, connection, ...ownWorkerOptions },
    definitions,
    failover: store instanceof FailoverStore ? store : undefined,
    onCreated (created) {
      deferQueue.worker = created
    }
  })
}

function openStore (fastify: FastifyInstance, options: QueueOptions, definitions: Definitions): Store {
  const settings = { ...defaults, ...options }
  const { connection, queueName, poolSize, enqueueTimeout, maxWaiting, telemetry } = settings
  const openInProcess = (): InProcessStore => new InProcessStore(definitions, schedulerOf(fastify)!, maxWaiting)

  if (settings.fake) return new FakeStore()
  if (connection === undefined) return openInProcess()

  const backend = openBackend({ connection, queueName, poolSize }, fastify.log)
  const durable = new BullMqStore(backend, enqueueTimeout, telemetry)
  durable.connect()
  return settings.failover === true ? new FailoverStore(durable, openInProcess()) : durable
}

/** The response of a route that can dispatch durable jobs has to wait until they are stored. */
function prepareDurableRoutes (contexts: readonly RouteContext[]): void {
  for (const context of contexts) {
    if (hasDurableQueue(context.server)) prepareForWorkBeforeResponse(context)
  }
}

/** Adds `request.dispatch`, which follows its request, and `app.dispatch`, which is unconditional. */
function decorateDispatch (fastify: FastifyInstance, dispatcher: Dispatcher): void {
  const scheduler = schedulerOf(fastify)!

  function requestDispatch (this: AnyRequest, name: string, payload?: unknown, options?: DispatchOptions) {
    checkThis(this, 'request', 'dispatch')
    const runner = runnerOf(this)
    const job = dispatcher.createJob(name, payload, options)
    return dispatcher.addToRunner(runner, job)
  }

  async function appDispatch (this: FastifyInstance, name: string, payload?: unknown, options?: AppDispatchOptions) {
    checkThis(this, 'app', 'dispatch')
    const job = dispatcher.createJob(name, payload, options)
    const origin = createOrigin({ log: this.log, scope: this }, settingsOf(this))
    const added = dispatcher.addNow(job, origin)

    // A shutdown waits until the store has the job.
    const tracked = scheduler.track({ abandon: noop })
    await added.finally(() => scheduler.untrack(tracked))
    return { id: job.id }
  }

  fastify.decorateRequest('dispatch', requestDispatch)
  fastify.decorate('dispatch', appDispatch)
}

/** A store knows nothing of the user's `Jobs` type, and so its answers are cast. */
function decorateLookups (fastify: FastifyInstance, store: Store): void {
  fastify.decorate('getJob', (id: string) => getJob(store, id) as ReturnType<FastifyInstance['getJob']>)
  fastify.decorate('dispatchedJobs', function dispatchedJobs () {
    if (store instanceof FakeStore) return store.dispatched() as ReturnType<FastifyInstance['dispatchedJobs']>
    throw new InvalidOption(`dispatchedJobs() lists the jobs of a fake queue. Register ${PLUGIN} with { fake: true }.`)
  })
}

/** The cause is most likely an environment variable that is not set. */
function warnOfUndefinedConnection (fastify: FastifyInstance): void {
  const message = `${PLUGIN}: option 'connection' is undefined, so jobs run in this process and are not durable`
  logProblem(fastify, 'warn', {}, message)
}

function logMissingWorker (fastify: FastifyInstance, queueName: string): void {
  const jobs = `the jobs of the queue ${quote(queueName)}`
  fastify.log.info(`fastify-defer: this app has no worker, so ${jobs} wait for one elsewhere`)
}

export const plugin: Plugin<QueueOptions> = fp(fastifyQueue, { name: 'fastify-defer-queue', fastify: '5.x' })
