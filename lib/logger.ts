import type { FastifyBaseLogger } from 'fastify'

const standIns = new WeakSet<object>()

/** Stands in for a request's logger where the user gave none. It writes `info` and above to standard error. */
function stderrLogger (...bindings: object[]): FastifyBaseLogger {
  const ignore = (): void => {}
  // The fixed format keeps a `%` in the user's text from being read as a placeholder.
  const write = (level: string) => (...args: unknown[]): void => console.error('%s', `[${level}]`, ...bindings, ...args)
  const logger: FastifyBaseLogger = {
    level: 'info',
    fatal: write('fatal'),
    error: write('error'),
    warn: write('warn'),
    info: write('info'),
    debug: ignore,
    trace: ignore,
    silent: ignore,
    child: (more) => stderrLogger(...bindings, more)
  }
  standIns.add(logger)
  return logger
}

export function isStandIn (log: object): boolean {
  return standIns.has(log)
}

export const stderr = stderrLogger()
