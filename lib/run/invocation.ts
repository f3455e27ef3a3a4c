import { tracingChannel } from 'node:diagnostics_channel'
import type { FastifyBaseLogger } from 'fastify'
import type { DeferContext, Outcome } from '../../types/core'
import { batched, isThenable, nextMicrotask } from '../support/async'
import { Abandoned, Timeout } from '../support/errors'
import type { ListNode } from '../support/list'
import { nameOfWork } from './report'
import type { Loss, Unfinished } from './scheduler'
import { describeTask, reportLoss, type Task, type TaskEnvironment } from './task'

const channel = tracingChannel('fastify-defer.callback')

/**
 * One call of a callback or terminate hook. Whatever the task does, it is counted exactly once: as completed, failed,
 * timed out or abandoned. This object is also the `{ log, outcome, signal }` that the task receives.
 *
 * A plain async function would be simpler, but needs a timer for every call, and costs 3,700 instructions more.
 */
export class Invocation implements DeferContext {
  /** Most tasks settle within two microtasks. Only those that have not by then get a timer. */
  static readonly #startTimerSoon = batched<Invocation>(() => nextMicrotask().then(), (invocation) => {
    if (!invocation.#hasEnded) invocation.#startTimer()
  })

  readonly log: FastifyBaseLogger
  readonly outcome: Outcome

  readonly #task: Task
  readonly #environment: TaskEnvironment
  readonly #onEnded: () => void
  #hasEnded = false
  #controller: AbortController | undefined
  #timer: NodeJS.Timeout | undefined
  #tracked: ListNode<Unfinished> | undefined

  private constructor (task: Task, environment: TaskEnvironment, onEnded: () => void) {
    this.log = environment.source.log
    this.outcome = environment.outcome
    this.#task = task
    this.#environment = environment
    this.#onEnded = onEnded
  }

  /** Returns true if the task has ended synchronously. Otherwise `onEnded` is called when it has. */
  static start (task: Task, environment: TaskEnvironment, onEnded: () => void): boolean {
    const invocation = new Invocation(task, environment, onEnded)
    return task.asyncContext.runInAsyncScope(invocation.#callTask, invocation)
  }

  /** Made on first use, because it costs more than all the rest of an invocation. */
  get signal (): AbortSignal {
    this.#controller ??= new AbortController()
    return this.#controller.signal
  }

  #callTask (): boolean {
    const { fn } = this.#task
    try {
      const result = channel.hasSubscribers ? this.#callTraced() : fn(this)
      if (isThenable(result)) {
        const promise = result instanceof Promise ? result : Promise.resolve(result)
        // On the way of every request, a bound method is cheaper than a closure.
        promise.then(this.#end.bind(this, undefined), this.#end.bind(this, 'failed'))
        Invocation.#startTimerSoon(this)
        return false
      }
      this.#environment.scheduler.stats.completed++
    } catch (error) {
      reportLoss(this.#task, 'failed', error, this.#environment)
    }
    return true
  }

  /** The trace also ends when the signal aborts, so a task that never settles leaves no open span. */
  #callTraced (): unknown {
    const { signal } = this
    const { fn, reportedName } = this.#task
    const callUntilAborted = (): Promise<unknown> => new Promise((resolve, reject) => {
      signal.addEventListener('abort', () => reject(signal.reason))
      Promise.resolve(fn(this)).then(resolve, reject)
    })
    return channel.tracePromise(callUntilAborted, { name: reportedName, request: this.#environment.source.request })
  }

  #startTimer (): void {
    const { scheduler, settings, source } = this.#environment
    const abandon = (): void => this.#abort('abandoned', new Abandoned())
    if (scheduler.isClosed) return abandon()
    this.#tracked = scheduler.track({ abandon })

    const timeout = this.#task.timeout ?? settings.timeout
    if (timeout === 0) return
    this.#timer = setTimeout(() => {
      this.#abort('timedOut', new Timeout(nameOfWork(describeTask(this.#task), source), timeout))
    }, timeout)
  }

  /** Stops waiting for the task, and tells it so through its signal. */
  #abort (loss: Loss, reason: Error): void {
    const controller = this.#controller ?? new AbortController()
    this.#controller = controller
    this.#task.asyncContext.runInAsyncScope(() => controller.abort(reason))
    this.#end(loss, reason)
  }

  #end (loss?: Loss, error?: unknown): void {
    // A task that has timed out may still settle later.
    if (this.#hasEnded) return
    this.#hasEnded = true

    const { scheduler } = this.#environment
    if (this.#tracked !== undefined) {
      clearTimeout(this.#timer)
      scheduler.untrack(this.#tracked)
    }
    if (loss === undefined) scheduler.stats.completed++
    else reportLoss(this.#task, loss, error, this.#environment)
    this.#onEnded()
  }
}
