import type { FastifyBaseLogger } from 'fastify'
import type { Logger } from '../../types/core'
import { noop } from './async'

const kStderr = Symbol('fastify-defer.stderr')

function createStderrLogger (...bindings: object[]): FastifyBaseLogger {
  function writerFor (level: string): (...args: unknown[]) => void {
    // The fixed format keeps a `%` in the user's text from being read as a placeholder.
    return (...args) => console.error('%s', `[${level}]`, ...bindings, ...args)
  }

  const logger: FastifyBaseLogger & { [kStderr]: true } = {
    [kStderr]: true,
    level: 'info',
    fatal: writerFor('fatal'),
    error: writerFor('error'),
    warn: writerFor('warn'),
    info: writerFor('info'),
    debug: noop,
    trace: noop,
    silent: noop,
    child: (more) => createStderrLogger(...bindings, more)
  }
  return logger
}

/** Stands in for a logger where the user gave none. It writes `info` and above to standard error. */
export const stderr = createStderrLogger()

/**
 * Whether this is the logger of an app that has none, which writes nothing.
 * It inherits one empty function for all its levels, and has only `child` of its own.
 */
export function isMute (log: Logger): boolean {
  return log.error === log.debug && Object.hasOwn(log, 'child') && !Object.hasOwn(log, 'error')
}

export function isUsersLogger (log: Logger): boolean {
  return !(kStderr in log) && !isMute(log)
}
