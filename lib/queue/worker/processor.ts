import { types } from 'node:util'
import type { Job as BullJob } from 'bullmq'
import { logProblem, report, type WorkDescription } from '../../add-on'
import { atMost } from '../../support/async'
import { Abandoned } from '../../support/errors'
import { List } from '../../support/list'
import type { Backend } from '../bullmq/backend'
import { debounceStampOf, decode, fromStoredId, payloadOf, reqIdOf } from '../bullmq/format'
import { limits } from '../bullmq/limits'
import { crashesOf, recordOf } from '../bullmq/record'
import type { BullMqStore } from '../bullmq/store'
import { Attempt, logRetry, type AttemptOptions, type KeptResult } from '../jobs/attempt'
import { definitionOf, type Definitions } from '../jobs/definitions'
import { describeAttempt } from '../jobs/describe'
import { Crashed } from '../jobs/errors'
import { isUnrecoverable } from '../jobs/failure'
import type { Origin } from '../jobs/store'
import { claimTurn, passTurn, wakeNextJob, type Verdict } from './debounce'
import { FailedAttempt } from './failed-attempt'

/** A job without a `timeout` gets a warning when it has run for this long. */
const LONG_RUN_MINUTES = 10

interface RunningJob {
  readonly job: BullJob
  readonly attempt: Attempt
  /** When to warn that it may be stuck. It is `Infinity` if the job has a timeout, or has had its warning. */
  warnAt: number
}

function describeStoredJob (job: BullJob, attempt: number): WorkDescription {
  const reqId = reqIdOf(job.data)
  const logFields = reqId === undefined ? undefined : { reqId }
  const details = { id: fromStoredId(job.id!), name: job.name, payload: payloadOf(job.data), attempt }
  return describeAttempt(details, logFields)
}

/** Runs each job that a worker has fetched, tells BullMQ how it went, and reports failures. */
export class Processor {
  readonly #backend: Backend
  readonly #store: BullMqStore
  readonly #definitions: Definitions
  /** The worker's logger and settings. */
  readonly #origin: Origin
  readonly #running = new List<RunningJob>()
  #isStopped = false

  constructor (backend: Backend, store: BullMqStore, definitions: Definitions, origin: Origin) {
    this.#backend = backend
    this.#store = store
    this.#definitions = definitions
    this.#origin = origin
  }

  /** Runs one attempt. BullMQ records what this returns or throws. */
  async process (job: BullJob, token: string | undefined): Promise<KeptResult | undefined> {
    const options = this.#prepareAttempt(job)

    const stamp = debounceStampOf(job)
    if (stamp !== undefined) {
      const verdict = await claimTurn(this.#store, job, stamp).catch((error) => this.#onUndecided(error))
      if (verdict !== 'run') return this.#putBack(job, passTurn(this.#store, job, stamp, verdict))
    }

    // A fetch that was under way when the worker stopped may still bring a job.
    if (this.#isStopped) return this.#putBack(job, job.moveToWait(token))

    const attempt = new Attempt(options)
    const warnAt = options.timeout === 0 ? job.processedOn! + LONG_RUN_MINUTES * 60_000 : Infinity
    const node = this.#running.push({ job, attempt, warnAt })
    try {
      const result = await attempt.result
      this.#running.remove(node)
      return result
    } catch (error) {
      this.#running.remove(node)
      if (attempt.isAbandoned) {
        this.#report(job, options.attempt, error, 'job was abandoned and goes back to the queue')
        return this.#putBack(job, job.moveToWait(token))
      }
      // BullMQ's own count of the attempts leaves out the crashes.
      const isLast = options.attempt >= job.opts.attempts! || this.#forbidsRetry(error)
      throw new FailedAttempt(error, { attempt: options.attempt, isLast })
    }
  }

  /** Called when an attempt's success has been recorded. */
  onCompleted (job: BullJob): void {
    wakeNextJob(this.#store, job)
  }

  /** Called when an attempt's failure has been recorded. */
  onFailed (job: BullJob, error: Error): void {
    wakeNextJob(this.#store, job)

    // BullMQ fails a job by itself, and for good, at a limit in `workerOptions` such as `maxStalledCount`.
    const failed = error instanceof FailedAttempt ? error : new FailedAttempt(error, { isLast: true })
    const attempt = failed.attempt ?? recordOf(job, 'failed').attempts
    const hasFailedForGood = failed.isLast || job.finishedOn !== undefined
    if (hasFailedForGood) this.#report(job, attempt, failed.reported, 'job failed')
    else logRetry(this.#origin, failed.reported, describeStoredJob(job, attempt), attempt)
  }

  /** Warns once of each job that may be stuck. */
  warnOfLongRuns (): void {
    for (const running of this.#running.toArray()) {
      if (Date.now() < running.warnAt) continue
      running.warnAt = Infinity
      const message = `job has run for ${LONG_RUN_MINUTES} minutes. If it is stuck, give it a timeout`
      logProblem(this.#origin, 'warn', describeStoredJob(running.job, 0), message)
    }
  }

  /** Begins no further attempt. Resolves when the running ones have ended. */
  stop (): Promise<unknown> {
    this.#isStopped = true
    return Promise.allSettled(this.#running.toArray().map(({ attempt }) => attempt.result))
  }

  /** Aborts the running attempts, whose jobs go back to the queue. */
  abandonAll (): void {
    for (const { attempt } of this.#running.toArray()) attempt.abandon(new Abandoned())
  }

  /** Reads what a job's attempt needs. It throws if the job is never to run. */
  #prepareAttempt (job: BullJob): AttemptOptions {
    try {
      const { payload, maxResultBytes, timeout } = decode(job.data)
      const definition = definitionOf(this.#definitions, job.name)

      // A crash counts as an attempt. After its first crash a job is always tried again, even with `attempts: 1`.
      const crashes = crashesOf(job, 'running')
      const attemptsUsed = job.attemptsMade + crashes
      const hasCrashedTooOften = crashes > 1 && attemptsUsed >= job.opts.attempts!
      if (hasCrashedTooOften) throw new Crashed(crashes)

      const { log, scope, settings } = this.#origin
      return {
        handler: definition.handler,
        name: job.name,
        id: fromStoredId(job.id!),
        payload,
        attempt: attemptsUsed + 1,
        maxResultBytes,
        origin: { log, scope, settings, reqId: reqIdOf(job.data) },
        timeout: timeout ?? definition.timeout ?? 0
      }
    } catch (error) {
      throw new FailedAttempt(error, { isLast: true })
    }
  }

  /** The server did not say whether a debounced job may begin, so it does not. */
  #onUndecided (unavailable: Error): Verdict {
    this.#backend.onProblem(unavailable.cause as Error)
    return 'undecided'
  }

  #forbidsRetry (thrown: unknown): boolean {
    if (isUnrecoverable(thrown)) return true
    // A subclass of BullMQ's error has a name of its own.
    return types.isNativeError(thrown) && thrown instanceof this.#backend.bullMq.UnrecoverableError
  }

  /**
   * Waits for `moving`, which takes the job back to the queue, and then always throws. That uses up no attempt.
   * If the server is gone, BullMQ later recovers the job as stalled.
   */
  async #putBack (job: BullJob, moving: Promise<unknown>): Promise<never> {
    await atMost(limits.flushTimeout, moving.then(() => wakeNextJob(this.#store, job)))
    // This error tells BullMQ that there is no result to record.
    throw new this.#backend.bullMq.WaitingError()
  }

  #report (job: BullJob, attempt: number, error: unknown, message: string): void {
    report(this.#origin, this.#origin.settings.onError, error, describeStoredJob(job, attempt), message)
  }
}
