import { types } from 'node:util'

function errorStatusOf (value: unknown): number | undefined {
  const { statusCode, status } = Object(value)
  return [statusCode, status].find((code) => code >= 400)
}

/** The status of an error, or else that of `chosen`, which the layer has set. */
export function statusFor (error: unknown, chosen?: unknown): number {
  const statusCode = errorStatusOf(error) ?? errorStatusOf(chosen)
  return statusCode !== undefined && statusCode < 600 ? Number(statusCode) : 500
}

/** `next(error)` is how Express refuses a request. Other values pass, as `promise.then(next)` needs. */
export function refusalIn (value: unknown): unknown {
  if (typeof value === 'string') return new Error(value)
  if (value instanceof Error || types.isNativeError(value) || errorStatusOf(value) !== undefined) return value
}
