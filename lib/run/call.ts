import type { AsyncResource } from 'node:async_hooks'
import { tracingChannel } from 'node:diagnostics_channel'
import type { FastifyBaseLogger } from 'fastify'
import type { DeferContext, DeferredFunction, Outcome } from '../../types/core'
import type { Delegate } from '../deferred/callback'
import { batched, isThenable, nextMicrotask, untilAborted } from '../support/async'
import { Abandoned, Timeout } from '../support/errors'
import type { Link } from '../support/list'
import { describeWork, functionName, type Label, type Source } from './report'
import type { Loss, Scheduler, Unfinished } from './scheduler'

const channel = tracingChannel('fastify-defer.callback')

/** A callback or a terminate hook. */
export interface Task {
  readonly fn: DeferredFunction
  readonly reportedName: string | undefined
  readonly context: AsyncResource
  readonly timeout?: number | undefined
  readonly delegate?: Delegate | undefined
  /** The user's function, where `fn` only calls it. */
  readonly hook?: Function
}

export function labelOf ({ fn, hook = fn, reportedName, delegate }: Task): Label {
  return delegate === undefined ? { callback: reportedName, function: functionName(hook) } : delegate.label()
}

export interface Continuation {
  resume (): void
}

export interface Caller {
  readonly scheduler: Scheduler
  readonly source: Source
  readonly settings: { readonly timeout: number }
  readonly outcome: Outcome
  lose (task: Task, loss: Loss, error: unknown): void
}

/** One call of one task. Whatever the task does, it gets exactly one verdict. The call is also the context that the task is given. */
export class Call implements DeferContext {
  /** A task that settles at once needs no timer. The second microtask lets all those that started together do so. */
  static readonly #watch = batched<Call>(() => nextMicrotask().then(), (call) => {
    if (call.#continuation !== undefined) call.#startTimer()
  })

  readonly log: FastifyBaseLogger
  readonly outcome: Outcome
  readonly #task: Task
  readonly #caller: Caller
  /** Cleared by the verdict. */
  #continuation: Continuation | undefined
  #controller: AbortController | undefined
  #timer: NodeJS.Timeout | undefined
  #link: Link<Unfinished> | undefined

  private constructor (task: Task, caller: Caller, continuation: Continuation) {
    this.log = caller.source.log
    this.outcome = caller.outcome
    this.#task = task
    this.#caller = caller
    this.#continuation = continuation
  }

  /** Made on demand: it costs more than all the rest of a call. */
  get signal (): AbortSignal {
    return (this.#controller ??= new AbortController()).signal
  }

  /** Returns true if the task finished synchronously. Otherwise the continuation resumes when it does. */
  static start (task: Task, caller: Caller, continuation: Continuation): boolean {
    const call = new Call(task, caller, continuation)
    return task.context.runInAsyncScope(call.#run, call)
  }

  #run (): boolean {
    const { fn } = this.#task
    try {
      const result = channel.hasSubscribers ? this.#trace(fn) : fn(this)
      if (isThenable(result)) {
        // Bound methods cost less than closures, which V8 has to link to their code each time.
        ;(result instanceof Promise ? result : Promise.resolve(result)).then(this.#finish.bind(this, undefined), this.#finish.bind(this, 'failed'))
        Call.#watch(this)
        return false
      }
      this.#caller.scheduler.stats.completed++
    } catch (error) {
      this.#caller.lose(this.#task, 'failed', error)
    }
    return true
  }

  /** The trace ends with the verdict, so a task that never settles leaves no open span. */
  #trace (fn: DeferredFunction): unknown {
    const message = { name: this.#task.reportedName, request: this.#caller.source.request }
    return channel.tracePromise(() => untilAborted(this.signal, () => fn(this)), message)
  }

  #startTimer (): void {
    const { scheduler, settings, source } = this.#caller
    const abandon = (): void => this.#interrupt('abandoned', new Abandoned())
    if (scheduler.closed) return abandon()
    this.#link = scheduler.track({ abandon })
    const timeout = this.#task.timeout ?? settings.timeout
    if (timeout > 0) this.#timer = setTimeout(() => this.#interrupt('timedOut', new Timeout(describeWork(labelOf(this.#task), source), timeout)), timeout)
  }

  /** Stops waiting for the task, and tells it so through its signal. */
  #interrupt (loss: Loss, reason: Error): void {
    this.#task.context.runInAsyncScope(() => (this.#controller ??= new AbortController()).abort(reason))
    this.#finish(loss, reason)
  }

  #finish (loss?: Loss, error?: unknown): void {
    const continuation = this.#continuation
    if (continuation === undefined) return
    this.#continuation = undefined
    if (this.#link !== undefined) {
      clearTimeout(this.#timer)
      this.#caller.scheduler.untrack(this.#link)
    }
    if (loss === undefined) this.#caller.scheduler.stats.completed++
    else this.#caller.lose(this.#task, loss, error)
    continuation.resume()
  }
}
