import type { FastifyBaseLogger } from 'fastify'
import type { AnyRequest, ErrorDetails, JobDetails, Logger } from '../../types/core'
import { isMute, isUsersLogger, stderr } from '../support/logger'
import { quote } from '../support/validate'

/** The option `onError`. */
export type ErrorListener = (error: unknown, details: ErrorDetails<any>) => unknown

/** The request, command or job that a report is about. */
export interface ReportSource {
  readonly log: FastifyBaseLogger
  readonly request?: AnyRequest | undefined
  /** Such as `POST /orders/:id`. */
  readonly routeName?: string | undefined
}

/** The fields with which a log line names a piece of work. */
export interface WorkDescription {
  /** A callback's name or label. */
  readonly callback?: string | undefined
  readonly function?: string
  readonly job?: string
  readonly jobId?: string | undefined
  /** Only for `onError`. It is not enumerable, and so stays out of the log. */
  readonly details?: JobDetails
}

export function functionName (fn: Function): string {
  return fn.name || 'anonymous'
}

/** The start of a sentence, such as "Deferred work 'receipt' (function sendReceipt) of POST /orders". */
export function nameOfWork (work: WorkDescription, { routeName }: ReportSource): string {
  const name = work.job ?? work.callback
  const words = [work.job === undefined ? 'Deferred work' : 'Job']
  if (name !== undefined) words.push(quote(name))
  words.push(`(function ${work.function})`)
  if (routeName !== undefined) words.push(`of ${routeName}`)
  return words.join(' ')
}

/** Logs something that must not go unseen. Where the app has no logger, it goes to standard error. */
export function logProblem (source: ReportSource, level: 'error' | 'warn', fields: object, message: string): void {
  const { request, routeName } = source
  const usesStderr = isMute(source.log)
  const log: Logger = usesStderr ? stderr : source.log

  const where: { reqId?: string, route?: string } = {}
  // A request's own logger adds the id by itself.
  if (usesStderr && request !== undefined) where.reqId = request.id
  if (routeName !== undefined) where.route = routeName

  try {
    log[level]({ ...where, ...fields }, message)
  } catch (err) {
    // A serializer that throws must not stop the work that follows.
    stderr.error({ err }, `could not log: ${message}`)
  }
}

/** Calls a function that the user gave as an option. If it throws or rejects, that is logged and goes no further. */
export function callSafely (source: ReportSource, option: string, call: () => unknown, fields?: object): void {
  new Promise((resolve) => resolve(call())).catch((err) => {
    logProblem(source, 'error', { err, ...fields }, `fastify-defer: ${option} failed`)
  })
}

/** Standard error is the last resort for losses. It is not used if the user gave an `onError`. */
export function shouldLogLosses ({ log }: ReportSource, onError: ErrorListener | undefined): boolean {
  return onError === undefined || isUsersLogger(log)
}

/** Tells `onError` of an error and, if there is a `message`, the log too. */
export function report (
  source: ReportSource,
  onError: ErrorListener | undefined,
  err: unknown,
  work: WorkDescription,
  message: string | undefined
): void {
  const isLogged = message !== undefined && shouldLogLosses(source, onError)
  if (isLogged) logProblem(source, 'error', { err, ...work }, message)
  if (onError === undefined) return

  const details: ErrorDetails<unknown> = { name: work.callback ?? work.job, request: source.request }
  if (work.details !== undefined) details.job = work.details
  // If `onError` fails too, the log must still show what it was told.
  const fieldsIfItFails = isLogged ? undefined : { reported: err, ...work }
  callSafely(source, 'onError', () => onError(err, details), fieldsIfItFails)
}
