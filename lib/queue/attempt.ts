import { AsyncResource } from 'node:async_hooks'
import type { JobContext, JobHandler } from '../../types/queue'
import { describeWork, functionName, logProblem, report, runCommand, Scheduler, type Label, type Source } from '../add-on'
import { Timeout } from '../support/errors'
import { isMute } from '../support/logger'
import { describeFailure } from './failure'
import { toJson } from './json'
import { labelOf } from './label'
import type { Origin } from './stores/store'

const kAttempt = Symbol('fastify-defer.attempt')

export interface AttemptOptions {
  readonly handler: JobHandler
  readonly name: string
  readonly id: string
  readonly payload: unknown
  readonly attempt: number
  readonly maxResultBytes: number | undefined
  readonly origin: Origin
  /** Milliseconds for the handler; 0 is no limit. */
  readonly timeout: number
}

/** What is kept of a completed job: its result, or why that could not be kept. */
export interface Kept {
  readonly json?: string | undefined
  readonly error?: string
}

/** Nothing is lost yet, so an app without a logger is not told. */
export function logRetry (source: Source, err: unknown, label: Label, attempt: number): void {
  if (!isMute(source.log)) logProblem(source, 'warn', { err, ...label, attempt }, 'job failed and will be tried again')
}

/** One run of a job's handler, then of what it deferred and dispatched. */
export class Attempt {
  /** One getter for all contexts: V8 would make a new shape for each that had its own. */
  static readonly #lazySignal = { enumerable: true, get (this: { [kAttempt]: Attempt }) { return this[kAttempt].#signalController.signal } }

  /** Settles when it times out or is abandoned, even if the handler does not. */
  readonly result: Promise<Kept | undefined>
  isAbandoned = false
  /** Its callbacks have a scheduler of their own, because the attempt occupies the slot that they would wait for. */
  readonly #scheduler = new Scheduler()
  /** Made on demand: it costs more than all the rest of an attempt. */
  #controller: AbortController | undefined
  #interrupt!: (reason: Error) => void

  constructor (options: AttemptOptions) {
    // In a context of its own, what it enters reaches no other job.
    this.result = new AsyncResource('fastify-defer').runInAsyncScope(this.#run, this, options)
  }

  /** A shutdown gives up on it. */
  abandon (reason: Error): void {
    this.isAbandoned = true
    this.#abort(reason)
    this.#scheduler.close()
  }

  get #signalController (): AbortController {
    return (this.#controller ??= new AbortController())
  }

  #abort (reason: Error): void {
    this.#interrupt(reason)
    this.#signalController.abort(reason)
  }

  #run ({ handler, name, id, payload, attempt, maxResultBytes, origin, timeout }: AttemptOptions): Promise<Kept | undefined> {
    const { reqId, scope, routeName, request, settings } = origin
    const label = { job: name, function: functionName(handler) }
    // In process the request's logger has the id already, and `console` has no children.
    const log = origin.log.child?.(request === undefined && reqId !== undefined ? { job: name, jobId: id, reqId } : { job: name, jobId: id }) ?? origin.log
    const source = { log, request, routeName, scope, reqId, isJob: true }
    const context = Object.defineProperty({ id, attempt, log }, 'signal', Attempt.#lazySignal) as JobContext
    Object.defineProperty(context, kAttempt, { value: this })

    const runHandler = (): Promise<unknown> => {
      const handled = new Promise((resolve, reject) => {
        this.#interrupt = reject
        Promise.resolve(handler(payload, context)).then(resolve, reject)
      })
      if (timeout === 0) return handled
      const timer = setTimeout(() => this.#abort(new Timeout(describeWork(label, source), timeout)), timeout)
      return handled.finally(() => clearTimeout(timer))
    }

    return runCommand(runHandler, { scheduler: this.#scheduler, settings, source }).then((result) => {
      try {
        return maxResultBytes === undefined ? undefined : { json: toJson('result', name, result, maxResultBytes) }
      } catch (error) {
        // The work is done, so this must not bring another attempt.
        report(source, settings.onError, error, labelOf(name, id, payload, attempt, label), 'the result of a job could not be kept')
        return { error: describeFailure(error).reason }
      }
    })
  }
}
