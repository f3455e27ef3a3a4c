import { describeRoute, warnOfConfig, type App, type RouteConfig, type RouteContext } from '../add-on'
import { InvalidOption } from '../support/errors'
import { PLUGIN } from './options'
import { isInReach } from './plan'

// Fastify passes over options that it does not know, so these two mistakes would leave a route unguarded.

function checkPlacement (options: unknown, route: RouteConfig): void {
  for (const key of ['middleware', 'withoutMiddleware']) {
    if (Object(options)[key] === undefined) continue
    throw new InvalidOption(`${describeRoute(route)} has '${key}' beside 'config', where it has no effect. Write { config: { ${key}: ... } }.`)
  }
}

function checkReach ({ server, config }: RouteContext): void {
  if (config.middleware === undefined || isInReach(server)) return
  throw new InvalidOption(`${describeRoute(config)} has config.middleware, but is outside the scope in which ${PLUGIN} is registered. ` +
    'Register it on the root instance, or wrap the plugin that registers it in fastify-plugin.')
}

/** Fails the boot for such a mistake anywhere in the app. */
export function checkApp (contexts: readonly RouteContext[], { declaredRoutes, notFoundOptions }: App): void {
  for (const route of declaredRoutes) checkPlacement(route, route)
  for (const options of notFoundOptions) checkPlacement(options, {})
  contexts.forEach(checkReach)
  warnOfConfig(contexts, 'middlewares', 'FST_DEFER_MIDDLEWARE_MISSPELT', 'Write config.middleware.')
}
