import type { RouteContext } from '../fastify/routes'
import type { App } from './app'
import { describeRoute } from './route'

/** For a key of `config` that is probably meant for us and has no effect. Another plugin may own it, so it cannot be refused. */
export function warnOfConfig (contexts: readonly RouteContext[], key: string, code: string, remedy: string): void {
  const context = contexts.find(({ config }) => Object(config)[key] !== undefined)
  if (context === undefined) return
  const message = `${describeRoute(context.config)} has config.${key}, which has no effect, so the route is unguarded. ${remedy} ` +
    `If another plugin reads it, run Node with --disable-warning=${code}.`
  process.emitWarning(message, { type: 'FastifyDeferWarning', code })
}

export function warnOfUnusedMiddleware (contexts: readonly RouteContext[], app: App): void {
  if (!app.hasMiddleware) warnOfConfig(contexts, 'middleware', 'FST_DEFER_MIDDLEWARE_NOT_REGISTERED', 'Register fastify-defer/middleware.')
}
