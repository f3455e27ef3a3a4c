import { AsyncResource } from 'node:async_hooks'
import type { AnyRequest } from '../../../types/core'
import type { JobDefinition, JobHandler, JobRecord } from '../../../types/queue'
import { functionName, type Loss, type Scheduler, type Unfinished } from '../../add-on'
import { MAX_DELAY } from '../../support/async'
import { Abandoned } from '../../support/errors'
import type { Link } from '../../support/list'
import { Attempt, logRetry, type Kept } from '../attempt'
import { describeFailure, isUnrecoverable } from '../failure'
import type { Job } from '../job'
import { fromJson } from '../json'
import { labelOfJob } from '../label'
import { MAX_WAIT } from '../options'
import type { Finished } from './history'
import type { Origin } from './store'

export interface LocalJobOwner {
  readonly scheduler: Scheduler
  /** An async context that belongs to no request. */
  readonly context: AsyncResource
  /** The job wants a slot, in which to call `attempt`. */
  onDue (local: LocalJob): void
  /** There is no record of a job that was replaced. */
  onEnded (local: LocalJob, record: Finished | undefined): void
}

/** BullMQ's own formula. */
function backoffAfter (attempt: number, { backoff }: Job): number {
  return backoff.type === 'fixed' || backoff.delay === 0 ? backoff.delay : Math.min(backoff.delay * 2 ** (attempt - 1), MAX_WAIT)
}

/** The same origin, which no longer keeps its request in memory. Once that has gone, reports get a summary of it. */
function weakened ({ request, ...rest }: Origin): Origin {
  if (request === undefined) return rest
  const [reference, summary] = [new WeakRef(request), { id: request.id, method: request.method, url: request.url, log: request.log }]
  return { ...rest, get request () { return reference.deref() ?? summary as AnyRequest } }
}

/** One job in this process, from its delay through its attempts to its verdict. */
export class LocalJob implements Unfinished {
  readonly job: Job
  state: 'waiting' | 'running' | 'ended' = 'waiting'
  attempts = 0
  error: string | undefined
  /** That of the last failure, with its causes. */
  stack: string | undefined
  dueAt = 0
  /** Later jobs have higher ones. */
  readonly order: number
  origin: Origin

  readonly #handler: JobHandler
  readonly #timeout: number
  readonly #owner: LocalJobOwner
  readonly #link: Link<Unfinished>
  #context = new AsyncResource('fastify-defer')
  /** Ends the request's wait for this job. */
  #letGo: (() => void) | undefined
  #timer: NodeJS.Timeout | undefined
  #attempt: Attempt | undefined

  constructor (job: Job, definition: JobDefinition & { handler: JobHandler }, origin: Origin, owner: LocalJobOwner, order: number, letGo: (() => void) | undefined) {
    this.job = job
    this.order = order
    this.#handler = definition.handler
    this.#timeout = job.options.timeout ?? definition.timeout ?? origin.settings.timeout!
    this.origin = origin
    this.#owner = owner
    this.#letGo = letGo
    this.#link = owner.scheduler.track(this)
  }

  get record (): JobRecord<string, string> {
    return { id: this.job.id, name: this.job.name, state: this.state as 'waiting' | 'running', attempts: this.attempts, result: undefined, error: this.error }
  }

  wait (ms: number): void {
    this.state = 'waiting'
    this.dueAt = Date.now() + ms
    if (this.#owner.scheduler.isTooLate(this.dueAt)) return this.abandon()
    if (ms === 0) return this.#owner.onDue(this)

    // A serverless host would freeze the job with the process, so there a short wait is still the request's.
    const { isServerless, settings: { timeout } } = this.origin
    if (isServerless !== true || ms > (timeout || Infinity)) this.#leaveRequest()
    this.#context.runInAsyncScope(this.#sleep, this, ms)
  }

  /** Resolves when the slot is free again. */
  attempt (): Promise<void> {
    const { job } = this
    const origin = this.origin
    this.state = 'running'
    return this.#context.runInAsyncScope(() => {
      this.#attempt = new Attempt({ ...job, handler: this.#handler, payload: fromJson(job.json), attempt: ++this.attempts, origin, timeout: this.#timeout })
      return this.#attempt.result.then((kept) => this.#complete(kept), (error) => this.#onFailed(error))
    })
  }

  abandon (): void {
    const reason = new Abandoned()
    this.#lose('abandoned', reason)
    this.#attempt?.abandon(reason)
  }

  /** It is cancelled, or a later job has taken its place. */
  skip (): void {
    this.#owner.scheduler.stats.skipped++
    this.#end(undefined)
  }

  #sleep (ms: number): void {
    this.#timer = setTimeout(() => ms > MAX_DELAY ? this.#sleep(ms - MAX_DELAY) : this.#owner.onDue(this), Math.min(ms, MAX_DELAY))
  }

  #leaveRequest (): void {
    this.origin = weakened(this.origin)
    this.#context = this.#owner.context
    this.#letGo?.()
    this.#letGo = this.#attempt = undefined
  }

  #complete (kept: Kept | undefined): void {
    if (this.state === 'ended') return
    this.#owner.scheduler.stats.completed++
    this.error = kept?.error ?? this.error
    this.#end('completed', kept?.json)
  }

  #onFailed (error: unknown): void {
    if (this.state === 'ended') return
    const { job, attempts } = this
    if (attempts === job.attempts || isUnrecoverable(error)) return this.#lose('failed', error)
    this.#noteFailure(error)
    logRetry(this.origin, error, { job: job.name, jobId: job.id }, attempts)
    this.wait(backoffAfter(attempts, job))
  }

  #noteFailure (error: unknown): void {
    const { reason, stack } = describeFailure(error)
    this.error = reason
    this.stack = stack
  }

  #lose (loss: Loss, error: unknown): void {
    this.#noteFailure(error)
    this.#owner.scheduler.lose(loss, error, labelOfJob(this.job, this.attempts, { function: functionName(this.#handler) }), this.origin, this.origin.settings.onError)
    this.#end('failed')
  }

  #end (state: Finished['state'] | undefined, result?: string): void {
    this.state = 'ended'
    clearTimeout(this.#timer)
    this.#owner.onEnded(this, state && { ...this.record, state, result })
    this.#letGo?.()
    this.#owner.scheduler.untrack(this.#link)
  }
}
