import { addParticipant, DeferredCallback, report, type Delegate, type Participant, type Run } from '../add-on'
import { nextMicrotask } from '../support/async'
import type { Job } from './job'
import { labelOfJob } from './label'

/** A callback that holds a job's place among the work of a request or command, and so follows the same rule. */
export function placeholderOf (delegate: Delegate, always: boolean | undefined, handOver: () => Promise<unknown>): DeferredCallback {
  return Object.assign(new DeferredCallback(handOver, null, always), { delegate })
}

/** Keeps the run unfinished until the queue has the job. Resolves to the error, if it does not. */
export function handOver (run: Run, { fn, context }: DeferredCallback, onError: (error: unknown) => void): Promise<unknown> {
  run.hold()
  return context.runInAsyncScope(() => (fn as () => Promise<unknown>)().then(() => run.unhold(), (error) => {
    onError(error)
    run.unhold()
    return error
  }))
}

/** Owns the durable jobs of one request or command until they are stored. They wait neither for their turn nor for a slot. */
export class Outbox implements Participant {
  readonly #run: Run
  #unsent: DeferredCallback[] = []
  readonly #storing: Array<Promise<unknown>> = []

  private constructor (run: Run) {
    this.#run = run
  }

  static of (run: Run): Outbox {
    if (run.participant === undefined) addParticipant(run, new Outbox(run))
    return run.participant as Outbox
  }

  add (dispatched: Job, store: () => Promise<unknown>): DeferredCallback {
    const run = this.#run
    const job = placeholderOf({ label: () => labelOfJob(dispatched, 0), start: () => this.#store(job) }, dispatched.options.always, store)
    this.#unsent.push(job)
    // A late job goes out once a chained `cancel()` has had its chance, and before the run looks for a slot.
    if (run.hasOutcome) nextMicrotask().then(() => this.conclude(run.outcome.ok))
    run.join(job)
    this.#follow(job)
    return run.callbacks.append(job)
  }

  /** Stores the jobs that count under `ok`. Resolves to the first error, if any job could not be stored. */
  async prepare (ok: boolean): Promise<unknown> {
    this.#send(ok)
    let failure
    for (const stored of this.#storing) {
      const error = await stored
      failure ??= error
      if (stored === this.#storing.at(-1)) this.#send(ok) // those dispatched meanwhile
    }
    return failure
  }

  conclude (ok: boolean): void {
    this.#send(ok)
  }

  #follow (job: DeferredCallback): void {
    job.openTransaction?.ended.then(() => {
      if (this.#run.hasOutcome) this.#send(this.#run.outcome.ok)
      this.#follow(job)
    })
  }

  #send (ok: boolean): void {
    if (this.#run.scheduler.closed) return
    this.#unsent = this.#unsent.filter((job) => {
      if (job.state === 'waiting' && job.counts(ok) && job.openTransaction === undefined) this.#store(job)
      return job.state === 'waiting'
    })
  }

  #store (job: DeferredCallback): void {
    const { source, settings } = this.#run
    job.state = 'taken'
    this.#storing.push(handOver(this.#run, job, (error) => report(source, settings.onError, error, job.delegate!.label(), 'job could not be stored')))
  }
}
