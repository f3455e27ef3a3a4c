import { describeRoute, type App, type RouteConfig, type RouteContext } from '../add-on'
import { InvalidOption } from '../support/errors'
import { PLUGIN } from './options'
import { hasMiddlewarePlugin } from './scopes'

// Fastify passes over options that it does not know, so these two mistakes would leave a route unguarded.

/** Fails the boot if any route of the app has its middleware where that has no effect. */
export function refuseMisplacedMiddleware (contexts: readonly RouteContext[], app: App): void {
  for (const route of app.declaredRoutes) refuseBesideConfig(route, route)
  for (const options of app.notFoundOptions) refuseBesideConfig(options, {})
  for (const context of contexts) refuseOutsidePlugin(context)
}

function refuseBesideConfig (options: unknown, route: RouteConfig): void {
  const given: { middleware?: unknown, withoutMiddleware?: unknown } = options ?? {}
  for (const key of ['middleware', 'withoutMiddleware'] as const) {
    if (given[key] === undefined) continue
    throw new InvalidOption(
      `${describeRoute(route)} has '${key}' beside 'config', where it has no effect. Write { config: { ${key}: ... } }.`
    )
  }
}

function refuseOutsidePlugin ({ server, config }: RouteContext): void {
  if (config.middleware === undefined || hasMiddlewarePlugin(server)) return
  throw new InvalidOption(
    `${describeRoute(config)} has config.middleware, but is outside the scope in which ${PLUGIN} is registered. ` +
    'Register it on the root instance, or wrap the plugin that registers it in fastify-plugin.'
  )
}
