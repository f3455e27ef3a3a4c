import type { AppDispatchOptions, DispatchOptions, JobHandle } from '../../types/queue'
import {
  currentRunner,
  noScopeError,
  Scoped,
  type DeferredCallback,
  type Runner,
  type RunnerSettings,
  type WorkSource
} from '../add-on'
import { InvalidArgument } from '../support/errors'
import { FailoverStore } from './failover'
import type { Definitions } from './jobs/definitions'
import { NoQueue } from './jobs/errors'
import { createJob, type Job } from './jobs/job'
import type { Origin, Store } from './jobs/store'
import type { AppTransaction } from './jobs/transaction-option'
import { InProcessStore } from './memory/store'
import { PendingJobs } from './pending-jobs'

/** Takes the jobs of one registration or one worker from `dispatch` to their store. */
export class Dispatcher {
  readonly #definitions: Definitions
  readonly #maxPayloadBytes: number
  readonly #store: Store

  constructor (definitions: Definitions, maxPayloadBytes: number, store: Store) {
    this.#definitions = definitions
    this.#maxPayloadBytes = maxPayloadBytes
    this.#store = store
  }

  get isDurable (): boolean {
    return this.#store.isDurable
  }

  /** Every dispatch begins here. It checks the arguments and copies the payload. */
  createJob (name: string, payload: unknown, options: AppDispatchOptions | undefined): Job {
    return createJob(this.#definitions, this.#maxPayloadBytes, name, payload, options)
  }

  // `request.dispatch` and the bare `dispatch`: the job follows its request or command.

  /** A placeholder stands for the job among the callbacks, and so their rule decides whether the job should run. */
  addToRunner (runner: Runner, job: Job): JobHandle {
    if (job.options.transaction !== undefined) {
      throw new InvalidArgument(
        "dispatch(): option 'transaction' has to be awaited inside that transaction. Write await app.dispatch(...)."
      )
    }
    const placeholder = this.#addPlaceholder(runner, job, originOfRunner(runner))
    return { id: job.id, cancel: () => placeholder.cancel() }
  }

  #addPlaceholder (runner: Runner, job: Job, origin: Origin): DeferredCallback {
    const store = this.#store
    // A job in process waits for its turn among the callbacks, which comes after the response.
    if (store instanceof InProcessStore) return store.upcoming.add(runner, job, origin)
    // A durable job is stored before the response is sent.
    if (store instanceof FailoverStore) return store.addPending(runner, job, origin)
    return PendingJobs.of(runner).add(job, () => store.add(job, origin))
  }

  // `app.dispatch` and `worker.dispatch`: the job depends on no outcome.

  /** Resolves once the store has the job, or the caller's transaction has. */
  async addNow (job: Job, origin: Origin): Promise<unknown> {
    const { transaction } = job.options
    if (transaction !== undefined) return this.#addInTransaction(transaction, job, origin)

    const store = this.#store
    if (store instanceof InProcessStore) return store.addDetached(job, origin)
    // A durable job is stored in the caller's async context, and so keeps the caller's trace.
    return store.add(job, origin)
  }

  #addInTransaction (transaction: AppTransaction, job: Job, origin: Origin): Promise<unknown> {
    if (job.debounce !== undefined) {
      throw new InvalidArgument(
        "dispatch(): option 'transaction' cannot go with 'debounce', because an open transaction would then stop " +
        'every worker. Dispatch this job after the commit.'
      )
    }
    if (this.#store.addInTransaction === undefined) {
      throw new InvalidArgument(
        "dispatch(): option 'transaction' needs jobs that are stored in that PostgreSQL. " +
        "Set the option 'connection' to its URL, or in a test { fake: true }."
      )
    }
    return this.#store.addInTransaction(job, origin, transaction)
  }
}

// Which dispatcher gets a job

const queues = new Scoped<{ dispatcher?: Dispatcher }>(() => ({}))

/** `scope` is a Fastify scope or a worker. */
export function setDispatcher (scope: object, dispatcher: Dispatcher): void {
  queues.own(scope).dispatcher = dispatcher
}

export function hasOwnDispatcher (scope: object): boolean {
  return queues.own(scope).dispatcher !== undefined
}

/** Whether the scope or one of its ancestors has a queue that stores its jobs. */
export function hasDurableQueue (scope: object): boolean {
  return queues.chain(scope).some(({ dispatcher }) => dispatcher!.isDurable)
}

/** Has a job run if the current request, command or job succeeds, from any module. */
export function dispatch (name: string, payload?: unknown, options?: DispatchOptions): JobHandle {
  const runner = currentRunner()
  if (runner === undefined) throw noScopeError('dispatch', 'app.runWithDefer(), or call app.dispatch()')

  const { scope } = runner.source
  const nearestQueue = scope && queues.chain(scope).at(-1)
  const dispatcher = nearestQueue?.dispatcher
  if (dispatcher === undefined) throw new NoQueue()
  return dispatcher.addToRunner(runner, dispatcher.createJob(name, payload, options))
}

// Where a job comes from

/** A request, a command, the app, or the attempt of another job. Only an attempt has the two added members. */
type JobSource = Omit<WorkSource, 'unitOfWork'> & { readonly reqId?: string | undefined, readonly isJob?: boolean }

const kOrigin = Symbol('fastify-defer.origin')

/** All the jobs of a runner share one origin, by which a durable store knows that they can go in one write. */
function originOfRunner (runner: Runner & { [kOrigin]?: Origin }): Origin {
  runner[kOrigin] ??= createOrigin(runner.source, runner.settings)
  return runner[kOrigin]
}

export function createOrigin (source: JobSource, settings: RunnerSettings): Origin {
  const { log, request, routeName, scope, reqId, isJob } = source
  const { timeout, maxCallbacks, onError, inline, waitUntil } = settings
  return {
    log,
    request,
    routeName,
    scope,
    reqId: reqId ?? (request && String(request.id)),
    settings: { timeout, maxCallbacks, onError },
    isRequest: request !== undefined && isJob !== true,
    isServerless: inline || waitUntil !== undefined
  }
}
