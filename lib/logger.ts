import type { FastifyBaseLogger } from 'fastify'

/** Stands in for a request's logger where the user gave none. It writes `info` and above to standard error. */
export function stderrLogger (...bindings: object[]): FastifyBaseLogger {
  const ignore = (): void => {}
  // The fixed format keeps a `%` in the user's text from being read as a placeholder.
  const write = (level: string) => (...args: unknown[]): void => console.error('%s', `[${level}]`, ...bindings, ...args)
  return {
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
}

export const stderr = stderrLogger()
