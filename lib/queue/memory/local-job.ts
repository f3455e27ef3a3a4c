import { AsyncResource } from 'node:async_hooks'
import type { AnyRequest } from '../../../types/core'
import type { JobHandler } from '../../../types/queue'
import { functionName, type Loss, type Scheduler, type Unfinished } from '../../add-on'
import { MAX_DELAY } from '../../support/async'
import { Abandoned } from '../../support/errors'
import type { ListNode } from '../../support/list'
import { Attempt, logRetry, type KeptResult } from '../jobs/attempt'
import type { Definition } from '../jobs/definitions'
import { describeJob } from '../jobs/describe'
import { describeFailure, isUnrecoverable } from '../jobs/failure'
import type { Job } from '../jobs/job'
import { fromJson } from '../jobs/json'
import { MAX_WAIT } from '../jobs/options'
import type { Origin } from '../jobs/store'
import type { FinishedRecord, LocalRecord } from './history'

/**
 * - `waiting`: it waits for its delay, its backoff, an earlier job with its debounce key, or a slot.
 * - `running`: an attempt is under way.
 * - `ended`: it has completed, has failed for good, or was skipped.
 */
type LocalJobState = 'waiting' | 'running' | 'ended'

/** A job that is skipped leaves no record. */
export type Ending = FinishedRecord | { readonly state: 'skipped' }

interface LocalJobOptions {
  readonly job: Job
  readonly definition: Definition
  readonly origin: Origin
  readonly order: number
  readonly scheduler: Scheduler
  /** An async context that belongs to no request. */
  readonly detachedContext: AsyncResource
  /** Ends the request's wait for this job. */
  readonly releaseRequest: () => void
  /** Asks for a slot, in which `runAttempt` is to be called. */
  readonly onDue: (local: LocalJob) => void
  readonly onEnded: (local: LocalJob, ending: Ending) => void
}

/** One job in this process, from its delay through its attempts to its end. */
export class LocalJob implements Unfinished {
  readonly job: Job
  /** A job that was added later has a higher one. */
  readonly order: number

  readonly #handler: JobHandler
  readonly #timeout: number
  readonly #scheduler: Scheduler
  readonly #tracked: ListNode<Unfinished>
  readonly #detachedContext: AsyncResource
  readonly #onDue: LocalJobOptions['onDue']
  readonly #onEnded: LocalJobOptions['onEnded']

  #state: LocalJobState = 'waiting'
  #attemptsBegun = 0
  #dueAt = 0
  #timer: NodeJS.Timeout | undefined
  #lastError: string | undefined
  #lastStack: string | undefined

  // These refer to the job's request, until `#leaveRequest`.
  #origin: Origin
  #asyncContext = new AsyncResource('fastify-defer')
  #releaseRequest: (() => void) | undefined
  #attempt: Attempt | undefined

  constructor (options: LocalJobOptions) {
    const { job, definition, origin, scheduler } = options
    this.job = job
    this.order = options.order
    this.#handler = definition.handler
    this.#timeout = job.options.timeout ?? definition.timeout ?? origin.settings.timeout!
    this.#scheduler = scheduler
    this.#detachedContext = options.detachedContext
    this.#onDue = options.onDue
    this.#onEnded = options.onEnded
    this.#origin = origin
    this.#releaseRequest = options.releaseRequest
    this.#tracked = scheduler.track(this)
  }

  get state (): LocalJobState {
    return this.#state
  }

  /** When its current wait ends, or its last one did. */
  get dueAt (): number {
    return this.#dueAt
  }

  get origin (): Origin {
    return this.#origin
  }

  /** The stack of the last failure, with its causes. */
  get stack (): string | undefined {
    return this.#lastStack
  }

  /** Its record while it is unfinished. */
  get record (): LocalRecord {
    const { id, name } = this.job
    const state = this.#state === 'running' ? 'running' : 'waiting'
    return { id, name, state, attempts: this.#attemptsBegun, result: undefined, error: this.#lastError }
  }

  // Waiting

  /** Has the job come due after `ms`, unless the app will have closed by then. */
  wait (ms: number): void {
    this.#state = 'waiting'
    this.#dueAt = Date.now() + ms
    if (this.#scheduler.isTooLate(this.#dueAt)) return this.abandon()
    if (ms === 0) return this.#onDue(this)

    // A serverless host would freeze the job with the process, so there the request stays pending for a short wait.
    const { settings, isServerless } = this.#origin
    const longestWait = settings.timeout || Infinity
    const staysWithRequest = isServerless === true && ms <= longestWait
    if (!staysWithRequest) this.#leaveRequest()
    this.#asyncContext.runInAsyncScope(this.#sleep, this, ms)
  }

  /** A wait that is too long for one timer takes several. */
  #sleep (ms: number): void {
    this.#timer = ms > MAX_DELAY
      ? setTimeout(() => this.#sleep(ms - MAX_DELAY), MAX_DELAY)
      : setTimeout(() => this.#onDue(this), ms)
  }

  /** Lets the request finish, and drops every reference that would keep it in memory. */
  #leaveRequest (): void {
    this.#origin = withWeakRequest(this.#origin)
    this.#asyncContext = this.#detachedContext
    this.#releaseRequest?.()
    this.#releaseRequest = undefined
    this.#attempt = undefined
  }

  // Running

  /** Resolves when the attempt no longer needs its slot. */
  runAttempt (): Promise<void> {
    this.#state = 'running'
    this.#attemptsBegun++
    const { id, name, json, maxResultBytes } = this.job
    return this.#asyncContext.runInAsyncScope(() => {
      this.#attempt = new Attempt({
        handler: this.#handler,
        name,
        id,
        payload: fromJson(json),
        attempt: this.#attemptsBegun,
        maxResultBytes,
        origin: this.#origin,
        timeout: this.#timeout
      })
      return this.#attempt.result.then(
        (kept) => this.#onAttemptCompleted(kept),
        (error) => this.#onAttemptFailed(error)
      )
    })
  }

  #onAttemptCompleted (kept: KeptResult | undefined): void {
    // A shutdown has abandoned the job meanwhile.
    if (this.#state === 'ended') return
    this.#scheduler.stats.completed++
    this.#lastError = kept?.error ?? this.#lastError
    this.#end({ ...this.record, state: 'completed', result: kept?.json })
  }

  #onAttemptFailed (error: unknown): void {
    if (this.#state === 'ended') return
    const { job } = this
    const attempt = this.#attemptsBegun
    const wasLast = attempt === job.attempts || isUnrecoverable(error)
    if (wasLast) return this.#failForGood('failed', error)

    this.#noteFailure(error)
    logRetry(this.#origin, error, { job: job.name, jobId: job.id }, attempt)
    this.wait(backoffAfter(attempt, job))
  }

  #noteFailure (error: unknown): void {
    const { reason, stack } = describeFailure(error)
    this.#lastError = reason
    this.#lastStack = stack
  }

  // Ending

  /** Called when a shutdown gives up on the job. */
  abandon (): void {
    const reason = new Abandoned()
    this.#failForGood('abandoned', reason)
    this.#attempt?.abandon(reason)
  }

  /** Ends a job that is cancelled, or that a later job with its debounce key has replaced. */
  skip (): void {
    this.#scheduler.stats.skipped++
    this.#end({ state: 'skipped' })
  }

  #failForGood (loss: Loss, error: unknown): void {
    this.#noteFailure(error)
    const description = describeJob(this.job, this.#attemptsBegun, { function: functionName(this.#handler) })
    // As on a worker, `onError` finds the job failed, and can retry it.
    this.#end({ ...this.record, state: 'failed' })
    this.#scheduler.lose(loss, error, description, this.#origin, this.#origin.settings.onError)
  }

  #end (ending: Ending): void {
    this.#state = 'ended'
    clearTimeout(this.#timer)
    this.#onEnded(this, ending)
    this.#releaseRequest?.()
    this.#scheduler.untrack(this.#tracked)
  }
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
