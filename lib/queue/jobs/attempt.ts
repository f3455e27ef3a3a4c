import { AsyncResource } from 'node:async_hooks'
import type { FastifyBaseLogger } from 'fastify'
import type { JobContext, JobHandler } from '../../../types/queue'
import {
  functionName, logProblem, nameOfWork, report, runCommand, Scheduler, type ReportSource, type WorkDescription
} from '../../add-on'
import { Timeout } from '../../support/errors'
import { isMute } from '../../support/logger'
import { describeAttempt } from './describe'
import { describeFailure } from './failure'
import { toJson } from './json'
import type { Origin } from './store'

const kAttempt = Symbol('fastify-defer.attempt')

export interface AttemptOptions {
  readonly handler: JobHandler
  readonly name: string
  readonly id: string
  readonly payload: unknown
  /** 1 for the first. */
  readonly attempt: number
  /** Missing unless the result is to be kept. */
  readonly maxResultBytes: number | undefined
  readonly origin: Origin
  /** Milliseconds for the handler; 0 is no limit. */
  readonly timeout: number
}

/** What is kept of a completed job: its result, or why that could not be kept. */
export interface KeptResult {
  readonly json?: string | undefined
  readonly error?: string
}

/**
 * One call of a job's handler, in process or on a worker.
 * It runs as a command, so what the handler defers and dispatches follows if the handler succeeds.
 */
export class Attempt {
  /** The `signal` of every `JobContext`. They share one getter, or else V8 would make a new shape for each. */
  static readonly #signalProperty = {
    enumerable: true,
    get (this: { [kAttempt]: Attempt }): AbortSignal {
      return this[kAttempt].#abortController().signal
    }
  }

  /** It also settles when the attempt times out or is abandoned, even if the handler goes on. */
  readonly result: Promise<KeptResult | undefined>
  #isAbandoned = false
  /** Its callbacks have a scheduler of their own, because the attempt occupies the slot that they would wait for. */
  readonly #scheduler = new Scheduler()
  #controller: AbortController | undefined
  /** Fails the attempt without waiting for the handler. */
  #stopWaiting!: (reason: Error) => void

  constructor (options: AttemptOptions) {
    // With an async context of its own, a handler's `enterWith` reaches no other job.
    const asyncContext = new AsyncResource('fastify-defer')
    this.result = asyncContext.runInAsyncScope(this.#run, this, options)
  }

  get isAbandoned (): boolean {
    return this.#isAbandoned
  }

  /** Called when a shutdown gives up on the attempt. */
  abandon (reason: Error): void {
    this.#isAbandoned = true
    this.#abort(reason)
    this.#scheduler.close()
  }

  /** It is made on demand, because it costs more than all the rest of an attempt. */
  #abortController (): AbortController {
    this.#controller ??= new AbortController()
    return this.#controller
  }

  #abort (reason: Error): void {
    this.#stopWaiting(reason)
    this.#abortController().abort(reason)
  }

  #run (options: AttemptOptions): Promise<KeptResult | undefined> {
    const { reqId, scope, routeName, request, settings } = options.origin
    const description = { job: options.name, function: functionName(options.handler) }
    const source = { log: createJobLogger(options), request, routeName, scope, reqId, isJob: true }

    const callHandler = (): Promise<unknown> => this.#callHandler(options, source, description)
    const finished = runCommand(callHandler, { scheduler: this.#scheduler, settings, source })
    return finished.then((result) => keepResult(result, options, source, description))
  }

  #callHandler (options: AttemptOptions, source: ReportSource, description: WorkDescription): Promise<unknown> {
    const { handler, payload, timeout } = options
    const context = this.#createContext(options, source.log)
    const handled = new Promise((resolve, reject) => {
      this.#stopWaiting = reject
      Promise.resolve(handler(payload, context)).then(resolve, reject)
    })
    if (timeout === 0) return handled

    const onTimeout = (): void => this.#abort(new Timeout(nameOfWork(description, source), timeout))
    const timer = setTimeout(onTimeout, timeout)
    return handled.finally(() => clearTimeout(timer))
  }

  #createContext ({ id, attempt }: AttemptOptions, log: FastifyBaseLogger): JobContext {
    const context = { id, attempt, log }
    Object.defineProperty(context, 'signal', Attempt.#signalProperty)
    Object.defineProperty(context, kAttempt, { value: this })
    return context as JobContext
  }
}

/** Nothing is lost yet, so an app without a logger is not told. */
export function logRetry (source: ReportSource, err: unknown, description: WorkDescription, attempt: number): void {
  if (isMute(source.log)) return
  logProblem(source, 'warn', { err, ...description, attempt }, 'job failed and will be tried again')
}

/** A logger whose lines name the job, and the request that it comes from. */
function createJobLogger ({ name, id, origin }: AttemptOptions): FastifyBaseLogger {
  const { log, request, reqId } = origin
  // In process, the request's own logger has its id already.
  const needsReqId = request === undefined && reqId !== undefined
  const bindings = needsReqId ? { job: name, jobId: id, reqId } : { job: name, jobId: id }
  // The logger may be `console`, which has no `child`.
  return log.child?.(bindings) ?? log
}

/** Turns a handler's result into what is stored. The work is done by then, so a bad result fails no attempt. */
function keepResult (
  result: unknown, options: AttemptOptions, source: ReportSource, description: WorkDescription
): KeptResult | undefined {
  const { name, maxResultBytes, origin } = options
  if (maxResultBytes === undefined) return undefined
  try {
    return { json: toJson('result', name, result, maxResultBytes) }
  } catch (error) {
    const withDetails = describeAttempt(options, description)
    report(source, origin.settings.onError, error, withDetails, 'the result of a job could not be kept')
    return { error: describeFailure(error).reason }
  }
}
