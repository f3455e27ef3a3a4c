import type { AppDispatchOptions, DispatchOptions, JobHandle, JobRecord } from '../../types/queue'
import { currentRun, Scoped, type DeferredCallback, type Run, type RunSource, type Settings } from '../add-on'
import { noop } from '../support/async'
import { InvalidArgument, NoScope } from '../support/errors'
import { checkArgument, string } from '../support/validate'
import { NoQueue } from './errors'
import { createJob, type Job } from './job'
import { labelOfJob } from './label'
import { idRule, type Definitions } from './options'
import { handOver, Outbox, placeholderOf } from './outbox'
import type { Origin, Store } from './stores/store'

const kOrigin = Symbol('fastify-defer.origin')

/** The attempt of a job adds these, for the jobs that it dispatches in turn. */
type JobSource = Omit<RunSource, 'owner'> & { readonly reqId?: string | undefined, readonly isJob?: boolean }

export function originOf ({ log, request, routeName, scope, reqId, isJob }: JobSource, { timeout, maxCallbacks, onError, inline, waitUntil }: Settings): Origin {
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
  /** By id, the jobs that wait for their turn among a request's callbacks. Its client may be asking after them already. */
  readonly #coming = new Map<string, Set<{ name: string, counts (): boolean, cancel (): void }>>()

  constructor (definitions: Definitions, maxPayloadBytes: number, store: Store) {
    this.#definitions = definitions
    this.#maxPayloadBytes = maxPayloadBytes
    this.store = store
  }

  createJob (name: string, payload: unknown, options: AppDispatchOptions | undefined): Job {
    return createJob(this.#definitions, this.#maxPayloadBytes, name, payload, options)
  }

  /** Adds a job to the work of a request or command, whose rule decides whether it counts. */
  dispatch (run: Run & { [kOrigin]?: Origin }, job: Job): JobHandle {
    const { id, name, options } = job
    if (options.transaction !== undefined) throw new InvalidArgument("dispatch(): option 'transaction' has to be awaited inside that transaction. Write await app.dispatch(...).")
    const origin = run[kOrigin] ??= originOf(run.source, run.settings)
    const store = (): Promise<unknown> => this.store.add(job, origin)
    if (this.store.isDurable) {
      const callback = Outbox.of(run).add(job, store)
      return { id, cancel: () => callback.cancel() }
    }

    const coming = { name, counts: () => callback.counts(run.outcome.ok), cancel: () => callback.cancel() }
    const namesakes = this.#coming.get(id) ?? new Set()
    const forget = (): void => { if (namesakes.delete(coming) && namesakes.size === 0) this.#coming.delete(id) }
    const callback: DeferredCallback = run.callbacks.push(placeholderOf({
      label: () => labelOfJob(job, 0),
      start () {
        forget()
        handOver(run, callback, noop) // the store reports its own failures
      },
      onEnded (how) {
        forget()
        if (how === 'skipped') run.scheduler.stats.skipped++
      }
    }, options.always, store))
    this.#coming.set(id, namesakes.add(coming))
    return { id, cancel: () => callback.cancel() }
  }

  /** Resolves once the store has the job, or the caller's transaction has. */
  async add (job: Job, origin: Origin): Promise<unknown> {
    const { store } = this
    const { transaction } = job.options
    if (transaction === undefined) return store.add(job, origin)
    if (job.debounce !== undefined) {
      throw new InvalidArgument("dispatch(): option 'transaction' cannot go with 'debounce', because an open transaction would then stop every worker. Dispatch this job after the commit.")
    }
    if (store.addThrough === undefined) throw new InvalidArgument("dispatch(): option 'transaction' needs jobs that are stored in that PostgreSQL. Set the option 'connection' to its URL, or in a test { fake: true }.")
    return store.addThrough(job, origin, typeof transaction === 'function' ? transaction : (sql, values) => transaction.query(sql, values))
  }

  async cancel (id: string): Promise<boolean> {
    const coming = [...this.#coming.get(id) ?? []].filter(({ counts }) => counts())
    for (const { cancel } of coming) cancel()
    return await this.store.cancel(id) || coming.length > 0
  }

  async getJob (id: string): Promise<JobRecord | undefined> {
    checkArgument('getJob()', id, string)
    if (!idRule.accepts(id)) return // it may come straight from a URL
    const coming = [...this.#coming.get(id) ?? []].find(({ counts }) => counts())
    return await this.store.get(id) ?? (coming && { id, name: coming.name, state: 'waiting', attempts: 0, result: undefined, error: undefined })
  }
}

/** The dispatcher of each Fastify scope or worker that has one. */
export const dispatchers = new Scoped<{ dispatcher?: Dispatcher }>(() => ({}))

/** Has a job run if the current request, command or job succeeds, from any module. */
export function dispatch (name: string, payload?: unknown, options?: DispatchOptions): JobHandle {
  const run = currentRun()
  if (run === undefined) throw new NoScope('dispatch()', 'app.runWithDefer(), or call app.dispatch()')
  const dispatcher = run.source.scope && dispatchers.chain(run.source.scope).at(-1)?.dispatcher
  if (dispatcher === undefined) throw new NoQueue()
  return dispatcher.dispatch(run, dispatcher.createJob(name, payload, options))
}
