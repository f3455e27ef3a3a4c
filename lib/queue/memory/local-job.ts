import { AsyncResource } from 'node:async_hooks'
import type { AnyRequest } from '../../../types/core'
import type { JobDefinition, JobHandler, JobRecord } from '../../../types/queue'
import { functionName, type Loss, type Scheduler, type Unfinished } from '../../add-on'
import { MAX_DELAY } from '../../support/async'
import { Abandoned } from '../../support/errors'
import type { ListNode } from '../../support/list'
import { Attempt, logRetry, type KeptResult } from '../jobs/attempt'
import { describeFailure, isUnrecoverable } from '../jobs/failure'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import { describeJob } from '../jobs/describe'
import { MAX_WAIT } from '../jobs/options'
import type { Finished } from './history'
import type { Origin } from '../jobs/store'

export interface LocalJobOwner {
  readonly scheduler: Scheduler
  /** An async context that belongs to no request. */
  readonly context: AsyncResource
  /** The job asks for a slot, in which the owner calls `attempt`. */
  onDue (local: LocalJob): void
  /** A job that was cancelled or replaced leaves no record. */
  onEnded (local: LocalJob, record: Finished | undefined): void
}

/** The wait after a failed attempt, by the formula that BullMQ uses. */
function backoffAfter (attempt: number, { backoff }: Job): number {
  // After enough attempts the factor is Infinity, and zero times that is NaN.
  if (backoff.type === 'fixed' || backoff.delay === 0) return backoff.delay
  return Math.min(backoff.delay * 2 ** (attempt - 1), MAX_WAIT)
}

/** A copy of the origin that does not keep its request in memory. Once the request is gone, it gives a summary. */
function withWeakRequest ({ request, ...rest }: Origin): Origin {
  if (request === undefined) return rest
  const reference = new WeakRef(request)
  const summary = { id: request.id, method: request.method, url: request.url, log: request.log } as AnyRequest
  return {
    ...rest,
    get request () {
      return reference.deref() ?? summary
    }
  }
}

/** One job in this process, from its delay through its attempts to its end. */
export class LocalJob implements Unfinished {
  readonly job: Job
  state: 'waiting' | 'running' | 'ended' = 'waiting'
  /** The number of attempts that have begun. */
  attempts = 0
  /** The reason for the last failure. */
  error: string | undefined
  /** The stack of the last failure, with its causes. */
  stack: string | undefined
  dueAt = 0
  /** Grows with each dispatch. */
  readonly order: number
  origin: Origin

  readonly #handler: JobHandler
  readonly #timeout: number
  readonly #owner: LocalJobOwner
  readonly #link: ListNode<Unfinished>
  /** The async context of its attempts. It is the request's until the job has to wait. */
  #context = new AsyncResource('fastify-defer')
  /** Ends the request's wait for this job. */
  #releaseRequest: (() => void) | undefined
  #timer: NodeJS.Timeout | undefined
  #attempt: Attempt | undefined

  constructor (
    job: Job,
    definition: JobDefinition & { handler: JobHandler },
    origin: Origin,
    owner: LocalJobOwner,
    order: number,
    releaseRequest: () => void
  ) {
    this.job = job
    this.order = order
    this.#handler = definition.handler
    this.#timeout = job.options.timeout ?? definition.timeout ?? origin.settings.timeout!
    this.origin = origin
    this.#owner = owner
    this.#releaseRequest = releaseRequest
    this.#link = owner.scheduler.track(this)
  }

  get record (): JobRecord<string, string> {
    const { id, name } = this.job
    const state = this.state === 'running' ? 'running' : 'waiting'
    return { id, name, state, attempts: this.attempts, result: undefined, error: this.error }
  }

  /** Has the job come due after `ms`, unless the app will have closed by then. */
  wait (ms: number): void {
    this.state = 'waiting'
    this.dueAt = Date.now() + ms
    if (this.#owner.scheduler.isTooLate(this.dueAt)) return this.abandon()
    if (ms === 0) return this.#owner.onDue(this)

    // A serverless host would freeze the job with the process, so there a short wait is still the request's.
    const longestWait = this.origin.settings.timeout || Infinity
    const staysWithRequest = this.origin.isServerless === true && ms <= longestWait
    if (!staysWithRequest) this.#leaveRequest()
    this.#context.runInAsyncScope(this.#sleep, this, ms)
  }

  /** Runs one attempt. Resolves when its slot is free again. */
  attempt (): Promise<void> {
    this.state = 'running'
    this.attempts++
    const { id, name, json, maxResultBytes } = this.job
    return this.#context.runInAsyncScope(() => {
      this.#attempt = new Attempt({
        handler: this.#handler,
        name,
        id,
        payload: fromJson(json),
        attempt: this.attempts,
        maxResultBytes,
        origin: this.origin,
        timeout: this.#timeout
      })
      return this.#attempt.result.then((kept) => this.#complete(kept), (error) => this.#onFailed(error))
    })
  }

  /** Called when a shutdown gives up on the job. */
  abandon (): void {
    const reason = new Abandoned()
    this.#lose('abandoned', reason)
    this.#attempt?.abandon(reason)
  }

  /** Ends a job that is cancelled, or whose place a later job has taken. */
  skip (): void {
    this.#owner.scheduler.stats.skipped++
    this.#end(undefined)
  }

  /** A wait that is too long for one timer takes several. */
  #sleep (ms: number): void {
    this.#timer = ms > MAX_DELAY
      ? setTimeout(() => this.#sleep(ms - MAX_DELAY), MAX_DELAY)
      : setTimeout(() => this.#owner.onDue(this), ms)
  }

  /** Lets the request finish, and drops every reference that would keep it in memory. */
  #leaveRequest (): void {
    this.origin = withWeakRequest(this.origin)
    this.#context = this.#owner.context
    this.#releaseRequest?.()
    this.#releaseRequest = undefined
    this.#attempt = undefined
  }

  #complete (kept: KeptResult | undefined): void {
    if (this.state === 'ended') return
    this.#owner.scheduler.stats.completed++
    this.error = kept?.error ?? this.error
    this.#end('completed', kept?.json)
  }

  #onFailed (error: unknown): void {
    if (this.state === 'ended') return
    const { job, attempts } = this
    const wasLast = attempts === job.attempts || isUnrecoverable(error)
    if (wasLast) return this.#lose('failed', error)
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
    const label = describeJob(this.job, this.attempts, { function: functionName(this.#handler) })
    this.#owner.scheduler.lose(loss, error, label, this.origin, this.origin.settings.onError)
    this.#end('failed')
  }

  #end (state: Finished['state'] | undefined, result?: string): void {
    this.state = 'ended'
    clearTimeout(this.#timer)
    const record = state === undefined ? undefined : { ...this.record, state, result }
    this.#owner.onEnded(this, record)
    this.#releaseRequest?.()
    this.#owner.scheduler.untrack(this.#link)
  }
}
