import { types } from 'node:util'

export function errorStatusOf (value: unknown): number | undefined {
  const { statusCode, status } = Object(value)
  return [statusCode, status].find((code) => code >= 400)
}

/** `next(error)` is how Express refuses a request. Other values pass, as `promise.then(next)` needs. */
export function refusalIn (value: unknown): unknown {
  if (typeof value === 'string') return new Error(value)
  if (value instanceof Error || types.isNativeError(value) || errorStatusOf(value) !== undefined) return value
}
