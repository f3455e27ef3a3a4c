import type { ErrorDetails, Logger } from '../types/core'
import { isStandIn, stderr } from './logger'

export type ErrorListener = (error: unknown, details: ErrorDetails<any>) => unknown

/** Logs an error. A serializer that throws on it must not stop the work that follows. */
export function logError (log: Logger, fields: object, message: string): void {
  try {
    log.error(fields, message)
  } catch (err) {
    stderr.error({ err }, `could not log: ${message}`)
  }
}

/** Calls a function that the user gave as an option. Its throw or rejection is logged and goes no further. */
export function callSafely (log: Logger, option: string, call: () => unknown): void {
  new Promise((resolve) => resolve(call())).catch((err) => logError(log, { err }, `fastify-defer: ${option} failed`))
}

/** Tells `onError` of an error and, if there is a `message`, the log. */
export function report (log: Logger, onError: ErrorListener | undefined, err: unknown, details: ErrorDetails<unknown>, message: string | undefined, fields: object): void {
  // Standard error is the last resort, for those who gave neither a logger nor a listener.
  if (message !== undefined && (!isStandIn(log) || onError === undefined)) logError(log, { err, ...fields }, message)
  if (onError !== undefined) callSafely(log, 'onError', () => onError(err, details))
}
