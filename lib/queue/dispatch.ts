import type { AppDispatchOptions, DispatchOptions, JobHandle } from '../../types/queue'
import {
  currentRunner,
  noScopeError,
  Scoped,
  type DeferredCallback,
  type Runner,
  type WorkSource,
  type RunnerSettings
} from '../add-on'
import { InvalidArgument } from '../support/errors'
import { NoQueue } from './jobs/errors'
import { createJob, type Job } from './jobs/job'
import type { Definitions } from './jobs/definitions'
import { Outbox } from './pending-jobs'
import { FailoverStore } from './failover'
import { InProcessStore } from './memory/store'
import type { Origin, Store } from './jobs/store'

const kOrigin = Symbol('fastify-defer.origin')

/** The attempt of a job adds these, for the jobs that it dispatches in turn. */
type JobSource = Omit<WorkSource, 'unitOfWork'> & { readonly reqId?: string | undefined, readonly isJob?: boolean }

export function originOf (source: JobSource, settings: RunnerSettings): Origin {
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

/** Checks the jobs of one registration or worker, and passes them to its store. */
export class Dispatcher {
  readonly #definitions: Definitions
  readonly #maxPayloadBytes: number
  readonly store: Store

  constructor (definitions: Definitions, maxPayloadBytes: number, store: Store) {
    this.#definitions = definitions
    this.#maxPayloadBytes = maxPayloadBytes
    this.store = store
  }

  createJob (name: string, payload: unknown, options: AppDispatchOptions | undefined): Job {
    return createJob(this.#definitions, this.#maxPayloadBytes, name, payload, options)
  }

  /** Adds a job to the work of a request or command, whose rule decides whether it counts. */
  dispatch (runner: Runner & { [kOrigin]?: Origin }, job: Job): JobHandle {
    if (job.options.transaction !== undefined) {
      throw new InvalidArgument(
        "dispatch(): option 'transaction' has to be awaited inside that transaction. Write await app.dispatch(...)."
      )
    }
    const origin = runner[kOrigin] ??= originOf(runner.source, runner.settings)
    const placeholder = this.#holdPlace(runner, job, origin)
    return { id: job.id, cancel: () => placeholder.cancel() }
  }

  /** A job in process waits for its turn among the callbacks. A durable one is stored before the response is sent. */
  #holdPlace (runner: Runner, job: Job, origin: Origin): DeferredCallback {
    const { store } = this
    if (store instanceof InProcessStore) return store.upcoming.add(runner, job, origin)
    if (!(store instanceof FailoverStore)) return Outbox.of(runner).add(job, () => store.add(job, origin))

    const placeholder = Outbox.of(runner).add(job, async () => {
      const isStored = await store.tryToStore(job, origin)
      if (!isStored) store.local.upcoming.takeOver(runner, job, origin, placeholder)
    })
    return placeholder
  }

  /** Resolves once the store has the job, or the caller's transaction has. */
  async add (job: Job, origin: Origin): Promise<unknown> {
    const { store } = this
    const { transaction } = job.options
    if (transaction === undefined) return store.add(job, origin)
    if (job.debounce !== undefined) {
      throw new InvalidArgument(
        "dispatch(): option 'transaction' cannot go with 'debounce', because an open transaction would then stop " +
        'every worker. Dispatch this job after the commit.'
      )
    }
    if (store.addThrough === undefined) {
      throw new InvalidArgument(
        "dispatch(): option 'transaction' needs jobs that are stored in that PostgreSQL. " +
        "Set the option 'connection' to its URL, or in a test { fake: true }."
      )
    }
    return store.addThrough(job, origin, transaction)
  }
}

/** The dispatcher of each Fastify scope or worker that has one. */
export const dispatchers = new Scoped<{ dispatcher?: Dispatcher }>(() => ({}))

/** Has a job run if the current request, command or job succeeds, from any module. */
export function dispatch (name: string, payload?: unknown, options?: DispatchOptions): JobHandle {
  const runner = currentRunner()
  if (runner === undefined) throw noScopeError('dispatch', 'app.runWithDefer(), or call app.dispatch()')
  const dispatcher = runner.source.scope && dispatchers.chain(runner.source.scope).at(-1)?.dispatcher
  if (dispatcher === undefined) throw new NoQueue()
  return dispatcher.dispatch(runner, dispatcher.createJob(name, payload, options))
}
