import { report, setDurableJobs, type DeferredCallback, type DurableJobs, type Runner } from '../add-on'
import { nextMicrotask, noop } from '../support/async'
import { Abandoned } from '../support/errors'
import { describeJob } from './jobs/describe'
import { QueueUnavailable } from './jobs/errors'
import type { Job } from './jobs/job'
import { createPlaceholder, handOver, type AddToStore } from './jobs/placeholder'

interface PendingJob {
  readonly job: Job
  readonly placeholder: DeferredCallback
  readonly addToStore: AddToStore
  /** With the option `failover`, the response never depends on the job. */
  readonly failsOver: boolean
}

/**
 * The durable jobs of one request or command, until they are stored.
 * They wait neither for their turn among the callbacks nor for a slot.
 */
export class PendingJobs implements DurableJobs {
  readonly #runner: Runner
  readonly #unsent = new Set<PendingJob>()
  /** One for each job that has been sent. It resolves to the error if that job could not be stored. */
  readonly #writes: Array<Promise<unknown>> = []

  private constructor (runner: Runner) {
    this.#runner = runner
  }

  static of (runner: Runner): PendingJobs {
    if (runner.durableJobs === undefined) setDurableJobs(runner, new PendingJobs(runner))
    return runner.durableJobs as PendingJobs
  }

  /** Returns the callback that keeps the job's place. */
  add (job: Job, addToStore: AddToStore, { failsOver = false } = {}): DeferredCallback {
    const runner = this.#runner
    const placeholder = createPlaceholder(job)
    const pending = { job, placeholder, addToStore, failsOver }
    placeholder.jobHooks = {
      describe: () => describeJob(job),
      start: () => {
        // Its turn comes only if the collection is invoked by hand, or a transaction commits after `timeout`.
        // It is then settled that the job should run, even if it fails over.
        placeholder.always()
        this.#send(pending)
      }
    }
    this.#unsent.add(pending)

    // A late job is sent once a chained `cancel()` has had its chance, and before the runner asks for a slot.
    if (runner.hasOutcome) nextMicrotask().then(() => this.onOutcome(runner.outcome.ok))
    runner.addUncounted(placeholder)
    this.#sendAfterTransactions(placeholder)
    return placeholder
  }

  /**
   * Called before the response is sent, or before the command returns. It stores the jobs that should run under `ok`.
   * Resolves to the first error, if any job could not be stored.
   */
  async store (ok: boolean): Promise<unknown> {
    this.#sendAllThatShouldRun(ok)

    let firstError
    // The loop also visits the writes that begin while it waits.
    for (const write of this.#writes) {
      const error = await write
      firstError ??= error
      // More jobs may have been dispatched during the wait.
      const wasLastWrite = write === this.#writes.at(-1)
      if (wasLastWrite) this.#sendAllThatShouldRun(ok)
    }
    return firstError ?? this.#errorForAbandonedJobs(ok)
  }

  /** After the close no job is stored any more, and the client must not be told that it was. */
  #errorForAbandonedJobs (ok: boolean): Error | undefined {
    if (!this.#runner.scheduler.isClosed) return
    const isAnyMissing = [...this.#unsent].some(({ placeholder, failsOver }) => {
      return !failsOver && placeholder.state !== 'skipped' && placeholder.shouldRun(ok)
    })
    if (isAnyMissing) return new QueueUnavailable({ cause: new Abandoned() })
  }

  /** Sends what `store` has not, such as the jobs of a request whose client has left. */
  onOutcome (ok: boolean): void {
    this.#sendAllThatShouldRun(ok)
  }

  /** A transaction may outlast its request. The job is then sent when the last one around it has ended. */
  #sendAfterTransactions (placeholder: DeferredCallback): void {
    placeholder.openTransaction?.ended.then(() => {
      if (this.#runner.hasOutcome) this.#sendAllThatShouldRun(this.#runner.outcome.ok)
      this.#sendAfterTransactions(placeholder)
    })
  }

  #sendAllThatShouldRun (ok: boolean): void {
    // After the close, the runner reports the jobs as abandoned.
    if (this.#runner.scheduler.isClosed) return

    for (const pending of this.#unsent) {
      const { placeholder } = pending
      if (placeholder.state !== 'waiting') {
        this.#unsent.delete(pending)
      } else if (placeholder.shouldRun(ok) && placeholder.openTransaction === undefined) {
        this.#send(pending)
      }
    }
  }

  #send (pending: PendingJob): void {
    const { job, placeholder, addToStore } = pending
    const { source, settings } = this.#runner
    function reportFailure (error: unknown): unknown {
      report(source, settings.onError, error, describeJob(job), 'job could not be stored')
      return error
    }

    this.#unsent.delete(pending)
    placeholder.markTaken()
    const write = handOver(this.#runner, placeholder, () => addToStore().then(noop, reportFailure))
    this.#writes.push(write)
  }
}
