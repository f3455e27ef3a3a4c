import type { ErrorDetails, Logger } from '../types/core'
import { stderr } from './logger'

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
