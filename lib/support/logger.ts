import type { FastifyBaseLogger } from 'fastify'
import type { Logger } from '../../types/core'
import { noop } from './async'

const kStandIn = Symbol('fastify-defer.standIn')

/** Stands in for a request's logger where the user gave none. It writes `info` and above to standard error. */
function stderrLogger (...bindings: object[]): FastifyBaseLogger {
  // The fixed format keeps a `%` in the user's text from being read as a placeholder.
  const write = (level: string) => (...args: unknown[]): void => console.error('%s', `[${level}]`, ...bindings, ...args)
  const child = (more: object): FastifyBaseLogger => stderrLogger(...bindings, more)
  const logger: FastifyBaseLogger & { [kStandIn]?: true } = { level: 'info', fatal: write('fatal'), error: write('error'), warn: write('warn'), info: write('info'), debug: noop, trace: noop, silent: noop, child }
  logger[kStandIn] = true
  return logger
}

export const stderr = stderrLogger()

/** Fastify's default logger inherits one function for all its levels, and has only `child` of its own. */
export function isMute (log: Logger): boolean {
  return log.error === log.debug && Object.hasOwn(log, 'child') && !Object.hasOwn(log, 'error')
}

/** Whether the user gave this logger. */
export function isChosen (log: Logger): boolean {
  return !(kStandIn in log) && !isMute(log)
}

/** The logger for something that must not go unseen. */
export function audible (log: Logger): Logger {
  return isMute(log) ? stderr : log
}
