import type { AsyncResource } from 'node:async_hooks'
import { tracingChannel } from 'node:diagnostics_channel'
import type { FastifyBaseLogger } from 'fastify'
import type { DeferContext, DeferredFunction, Outcome } from '../types/core'
import { untilAborted } from './async'
import { Timeout } from './errors'
import type { Link } from './list'
import type { Loss, Supervisor } from './supervisor'
import { isThenable } from './validate'

const channel = tracingChannel('fastify-defer.callback')

/** A callback or terminate hook, ready to be called. */
export interface Task {
  readonly fn: DeferredFunction
  name: string | undefined
  readonly timeout: number | undefined
  /** The tasks after it start without waiting for it. */
  detached: boolean
  /** The async context in which it was deferred. */
  readonly scope: AsyncResource
}

export interface Continuation {
  resume (): void
}

class Context implements DeferContext {
  readonly #call: Call
  readonly log: FastifyBaseLogger
  readonly outcome: Outcome

  constructor (call: Call, log: FastifyBaseLogger, outcome: Outcome) {
    this.#call = call
    this.log = log
    this.outcome = outcome
  }

  get signal (): AbortSignal {
    return this.#call.controller.signal
  }
}

/** One run of one task. Whatever the task does, it gets exactly one verdict. */
export class Call {
  readonly #task: Task
  readonly #supervisor: Supervisor
  readonly #continuation: Continuation
  #controller: AbortController | undefined
  #timer: NodeJS.Timeout | undefined
  finished = false
  /** Its place among the watchdog's slow calls. */
  link: Link<Call> | undefined

  constructor (task: Task, supervisor: Supervisor, continuation: Continuation) {
    this.#task = task
    this.#supervisor = supervisor
    this.#continuation = continuation
  }

  /** Made on demand: it costs more than all the rest of a call. */
  get controller (): AbortController {
    return (this.#controller ??= new AbortController())
  }

  /** Returns true if the task finished synchronously. Otherwise the continuation resumes when it does. */
  start (): boolean {
    return this.#task.scope.runInAsyncScope(this.#run, this)
  }

  startTimer (): void {
    const timeout = this.#task.timeout ?? this.#supervisor.settings.timeout
    if (timeout > 0) this.#timer = setTimeout(() => this.interrupt('timedOut', new Timeout(timeout)), timeout)
  }

  /** Stops waiting for the task, and tells it so through its signal. */
  interrupt (loss: Loss, reason: Error): void {
    this.#task.scope.runInAsyncScope(() => this.controller.abort(reason))
    this.#finish(loss, reason)
  }

  #run (): boolean {
    const supervisor = this.#supervisor
    const { fn } = this.#task
    const context = new Context(this, supervisor.origin.log, supervisor.outcome)
    try {
      const result = channel.hasSubscribers ? this.#trace(fn, context) : fn(context)
      if (isThenable(result)) {
        Promise.resolve(result).then(() => this.#finish(), (error) => this.#finish('failed', error))
        supervisor.runner.watchdog.watch(this)
        return false
      }
      supervisor.runner.stats.completed++
    } catch (error) {
      supervisor.lose(this.#task, 'failed', error)
    }
    return true
  }

  /** The trace ends with the verdict, so a task that never settles leaves no open span. */
  #trace (fn: DeferredFunction, context: Context): unknown {
    const message = { name: this.#task.name, request: this.#supervisor.origin.request }
    return channel.tracePromise(() => untilAborted(context.signal, () => fn(context)), message)
  }

  #finish (loss?: Loss, error?: unknown): void {
    if (this.finished) return
    this.finished = true
    const { runner } = this.#supervisor
    if (this.#timer !== undefined) clearTimeout(this.#timer)
    runner.watchdog.forget(this)
    if (loss === undefined) runner.stats.completed++
    else this.#supervisor.lose(this.#task, loss, error)
    this.#continuation.resume()
  }
}
