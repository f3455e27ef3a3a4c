import type { ListedRoute } from '../../types/middleware'
import type { RouteContext } from '../add-on'
import { toList } from '../support/validate'
import { planOf } from './plan'

function rowsOf (context: RouteContext): ListedRoute[] {
  const { method = '*', url = `${context.server.prefix.replace(/\/$/, '')}/*` } = context.config
  const { displayNames, error } = planOf(context)
  if (error !== undefined) throw error
  return toList(method).map((one) => ({ method: one, url, middleware: [...displayNames] }))
}

/** Fastify declares the route `/` of a prefix twice, with and without its slash, under one `url`. */
export function listRoutes (contexts: readonly RouteContext[]): ListedRoute[] {
  return [...new Map(contexts.flatMap(rowsOf).map((row) => [JSON.stringify(row), row])).values()]
}
