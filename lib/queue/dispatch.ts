import type { DispatchOptions, JobHandle, JobHandler, JobRecord } from '../../types/queue'
import { currentRun, Scoped, type DeferredCallback, type Run, type RunSource, type Settings } from '../add-on'
import { noop } from '../support/async'
import { NoScope } from '../support/errors'
import { checkArgument, string } from '../support/validate'
import { NoQueue } from './errors'
import { createJob, type Job } from './job'
import { idRule } from './options'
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
  readonly #handlers: Map<string, JobHandler>
  readonly #maxPayloadBytes: number
  readonly store: Store
  /** By id, the jobs that wait for their turn among a request's callbacks. Its client may be asking after them already. */
  readonly #coming = new Map<string, Set<{ name: string, counts (): boolean }>>()

  constructor (handlers: Map<string, JobHandler>, maxPayloadBytes: number, store: Store) {
    this.#handlers = handlers
    this.#maxPayloadBytes = maxPayloadBytes
    this.store = store
  }

  createJob (name: string, payload: unknown, options: DispatchOptions | undefined): Job {
    return createJob(this.#handlers, this.#maxPayloadBytes, name, payload, options)
  }

  /** Adds a job to the work of a request or command, whose rule decides whether it counts. */
  dispatch (run: Run & { [kOrigin]?: Origin }, job: Job): JobHandle {
    const { id, name, options } = job
    const origin = run[kOrigin] ??= originOf(run.source, run.settings)
    const store = (): Promise<unknown> => this.store.add(job, origin)
    if (this.store.isDurable) {
      const callback = Outbox.of(run).add(name, options.always, store)
      return { id, cancel: () => callback.cancel() }
    }

    const coming = { name, counts: () => callback.counts(run.outcome.ok) }
    const namesakes = this.#coming.get(id) ?? new Set()
    const forget = (): void => { if (namesakes.delete(coming) && namesakes.size === 0) this.#coming.delete(id) }
    const callback: DeferredCallback = run.callbacks.push(placeholderOf({
      name,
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
