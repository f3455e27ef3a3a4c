import { types } from 'node:util'

// How a layer refuses a request, and with which status.

/** The `statusCode` or `status` of an error or a response, if that is a failure. */
function failureStatusOf (value: unknown): number | undefined {
  const { statusCode, status }: { statusCode?: number, status?: number } = value ?? {}
  return [statusCode, status].find((code) => code !== undefined && code >= 400)
}

/** The status for an error: its own, or else the one that the layer has set on `response`, or else 500. */
export function statusForError (error: unknown, response?: unknown): number {
  const statusCode = failureStatusOf(error) ?? failureStatusOf(response)
  return statusCode !== undefined && statusCode < 600 ? Number(statusCode) : 500
}

/**
 * The error that an argument of `next` stands for, if any. `next(error)` is how Express refuses a request.
 * So a string or an error refuses it. Other values have to pass, so that `loadUser().then(next)` works.
 */
export function refusalIn (value: unknown): unknown {
  if (typeof value === 'string') return new Error(value)
  const isError = value instanceof Error || types.isNativeError(value)
  return isError || failureStatusOf(value) !== undefined ? value : undefined
}
