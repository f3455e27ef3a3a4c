import { report, setDurableJobs, type DeferredCallback, type DurableJobs, type Runner } from '../add-on'
import { nextMicrotask, noop } from '../support/async'
import type { Job } from './jobs/job'
import { describeJob } from './jobs/describe'
import { handOver, placeholderOf, type AddToStore } from './jobs/placeholder'

interface Unsent {
  readonly job: Job
  readonly placeholder: DeferredCallback
  readonly addToStore: AddToStore
}

/**
 * Owns the durable jobs of one request or command until they are stored.
 * They wait neither for their turn among the callbacks nor for a slot.
 */
export class Outbox implements DurableJobs {
  readonly #runner: Runner
  readonly #unsent = new Set<Unsent>()
  /** Each resolves to the error, if its job could not be stored. */
  readonly #storing: Array<Promise<unknown>> = []

  private constructor (runner: Runner) {
    this.#runner = runner
  }

  static of (runner: Runner): Outbox {
    if (runner.durableJobs === undefined) setDurableJobs(runner, new Outbox(runner))
    return runner.durableJobs as Outbox
  }

  /** Returns the callback that holds the job's place. */
  add (job: Job, addToStore: AddToStore): DeferredCallback {
    const runner = this.#runner
    const placeholder = placeholderOf(job, addToStore)
    const unsent = { job, placeholder, addToStore }
    placeholder.job = {
      describe: () => describeJob(job),
      start: () => {
        // It was invoked by hand, so the outcome has no say any more, even if the job fails over.
        placeholder.always()
        this.#storeOne(unsent)
      }
    }
    this.#unsent.add(unsent)

    // A late job goes out once a chained `cancel()` has had its chance, and before the run looks for a slot.
    if (runner.hasOutcome) nextMicrotask().then(() => this.onOutcome(runner.outcome.ok))
    runner.addUncounted(placeholder)
    this.#sendAfterTransactions(placeholder)
    return placeholder
  }

  /** Stores the jobs that count under `ok`. Resolves to the first error, if any job could not be stored. */
  async store (ok: boolean): Promise<unknown> {
    this.#send(ok)
    let failure
    for (const stored of this.#storing) {
      const error = await stored
      failure ??= error
      // More jobs may have been dispatched during the wait.
      if (stored === this.#storing.at(-1)) this.#send(ok)
    }
    return failure
  }

  onOutcome (ok: boolean): void {
    this.#send(ok)
  }

  #sendAfterTransactions (placeholder: DeferredCallback): void {
    placeholder.openTransaction?.ended.then(() => {
      if (this.#runner.hasOutcome) this.#send(this.#runner.outcome.ok)
      this.#sendAfterTransactions(placeholder)
    })
  }

  #send (ok: boolean): void {
    if (this.#runner.scheduler.isClosed) return
    for (const unsent of this.#unsent) {
      const { placeholder } = unsent
      if (placeholder.state !== 'waiting') this.#unsent.delete(unsent)
      else if (placeholder.shouldRun(ok) && placeholder.openTransaction === undefined) this.#storeOne(unsent)
    }
  }

  #storeOne (unsent: Unsent): void {
    const { job, placeholder, addToStore } = unsent
    const { source, settings } = this.#runner
    function reportFailure (error: unknown): unknown {
      report(source, settings.onError, error, describeJob(job), 'job could not be stored')
      return error
    }

    this.#unsent.delete(unsent)
    placeholder.markTaken()
    this.#storing.push(handOver(this.#runner, placeholder, () => addToStore().then(noop, reportFailure)))
  }
}
