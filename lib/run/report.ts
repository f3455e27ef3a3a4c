import type { FastifyBaseLogger } from 'fastify'
import type { AnyRequest, ErrorDetails, JobDetails, Logger } from '../../types/core'
import { audible, isChosen, stderr } from '../support/logger'
import { quote } from '../support/validate'

export type ErrorListener = (error: unknown, details: ErrorDetails<any>) => unknown

/** The request, command or job that work comes from. */
export interface Source {
  readonly log: FastifyBaseLogger
  readonly request?: AnyRequest | undefined
  /** Such as `POST /orders/:id`. */
  readonly routeName?: string | undefined
}

/** What a report calls a piece of work. */
export interface Label {
  readonly callback?: string | undefined
  readonly function?: string
  readonly job?: string
  readonly jobId?: string | undefined
  /** For `onError`. It is not enumerable, and so stays out of the log. */
  readonly details?: JobDetails
}

/** The start of a sentence about a piece of work. */
export function describeWork ({ callback, function: fn, job }: Label, { routeName }: Source): string {
  const name = job ?? callback
  return `${job === undefined ? 'Deferred work' : 'Job'}${name === undefined ? '' : ` ${quote(name)}`} (function ${fn})${routeName === undefined ? '' : ` of ${routeName}`}`
}

export function functionName (fn: Function): string {
  return fn.name || 'anonymous'
}

/** Logs a problem, to standard error if there is no logger. A serializer that throws on it must not stop the work that follows. */
export function logProblem ({ log, request, routeName }: Source, level: 'error' | 'warn', fields: object, message: string): void {
  const target: Logger = audible(log)
  try {
    target[level]({ ...(target !== log && request && { reqId: request.id }), ...(routeName && { route: routeName }), ...fields }, message)
  } catch (err) {
    stderr.error({ err }, `could not log: ${message}`)
  }
}

/** Calls a function that the user gave as an option. Its throw or rejection is logged and goes no further. */
export function callSafely (source: Source, option: string, call: () => unknown, fields?: object): void {
  new Promise((resolve) => resolve(call())).catch((err) => logProblem(source, 'error', { err, ...fields }, `fastify-defer: ${option} failed`))
}

/** Standard error is the last resort, for those who gave neither a logger nor `onError`. */
export function wantsLog ({ log }: Source, onError: ErrorListener | undefined): boolean {
  return onError === undefined || isChosen(log)
}

/** Tells `onError` of an error and, if there is a `message`, the log. */
export function report (source: Source, onError: ErrorListener | undefined, err: unknown, label: Label, message: string | undefined): void {
  const logs = message !== undefined && wantsLog(source, onError)
  if (logs) logProblem(source, 'error', { err, ...label }, message)
  if (onError === undefined) return
  const details = { name: label.callback ?? label.job, request: source.request, ...(label.details && { job: label.details }) }
  callSafely(source, 'onError', () => onError(err, details), logs ? undefined : { reported: err, ...label })
}
