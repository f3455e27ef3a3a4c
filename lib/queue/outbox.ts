import type { RequestOutcome } from '../../types/core'
import { Stage, statusOf, type Exchange, type Proceed, type Step } from '../seam'
import type { Job } from './job'
import type { Producer } from './producer'

/** One request's durable jobs. It keeps the response back until those that its status calls for are stored. */
class Outbox implements Step {
  readonly #exchange: Exchange
  readonly #producer: Producer
  /** Jobs that an error response passes over stay here, in case the final status is another. */
  #waiting: Job[] = []
  #storesUnderWay = 0
  /** Goes on with the response that waits for them. */
  #resume: (() => void) | undefined
  #failure: unknown

  constructor (exchange: Exchange, producer: Producer) {
    this.#exchange = exchange
    this.#producer = producer
  }

  add (job: Job): void {
    if (this.#waiting.push(job) > 1) return
    this.#exchange.work.hold()
    if (this.#exchange.outcome !== undefined) setImmediate(() => this.onOutcome(this.#exchange.outcome!))
  }

  onSend (payload: unknown, proceed: Proceed): void {
    const reply = this.#exchange.reply!
    const ok = statusOf(reply, payload) < 400
    this.#store(ok, !ok)
    this.#resume = undefined
    if (this.#storesUnderWay > 0) {
      this.#resume = this.onSend.bind(this, payload, proceed)
    } else if (ok && this.#failure !== undefined) {
      reply.code(503)
      proceed(this.#failure)
    } else {
      proceed(undefined, payload)
    }
  }

  /** For a hijacked reply, and for jobs that were dispatched too late for the response. */
  onOutcome ({ ok }: RequestOutcome): void {
    this.#store(ok, false)
  }

  #store (ok: boolean, keepRest: boolean): void {
    if (this.#waiting.length === 0) return
    const { work } = this.#exchange
    const isDue = (job: Job): boolean => ok || (job.always ?? work.settings.always)
    const due = this.#waiting.filter(isDue)
    this.#waiting = keepRest ? this.#waiting.filter((job) => !isDue(job)) : []

    if (due.length > 0) {
      work.hold()
      this.#storesUnderWay++
      // A batch serves many requests, and the promise brings each back to its own async context.
      new Promise<Error | undefined>((resolve) => this.#producer.store(due, resolve)).then((error) => this.#onStored(due, error))
    }
    if (this.#waiting.length === 0) work.unhold()
  }

  #onStored (jobs: Job[], error: Error | undefined): void {
    const { work } = this.#exchange
    if (error !== undefined) {
      this.#failure = error
      for (const job of jobs) work.report(error, job.name, 'job could not be stored')
    }
    if (--this.#storesUnderWay === 0) this.#resume?.()
    work.unhold()
  }
}

export function dispatchDurably (exchange: Exchange, job: Job, producer: Producer): void {
  let outbox = exchange.stepAt(Stage.jobs) as Outbox | undefined
  if (outbox === undefined) exchange.addStep(Stage.jobs, outbox = new Outbox(exchange, producer))
  outbox.add(job)
}
