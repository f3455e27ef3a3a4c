import type { RouteContext } from '../fastify/context'
import type { App } from './app'
import { describeRoute } from './route'

/** Emits a process warning, for what is probably a mistake but may be meant, and so cannot fail the boot. */
export function warnAtBoot (code: string, message: string): void {
  process.emitWarning(message, { type: 'FastifyDeferWarning', code })
}

/** For a key of `config` that is probably meant for us and has no effect. Another plugin may own that key. */
export function warnOfConfig (contexts: readonly RouteContext[], key: string, code: string, remedy: string): void {
  const context = contexts.find(({ config }) => Reflect.get(config, key) !== undefined)
  if (context === undefined) return
  const route = describeRoute(context.config)
  warnAtBoot(code, `${route} has config.${key}, which has no effect, so the route is unguarded. ${remedy} ` +
    `If another plugin reads it, run Node with --disable-warning=${code}.`)
}

export function warnOfMissingMiddlewarePlugin (contexts: readonly RouteContext[], app: App): void {
  if (app.hasMiddleware) return
  warnOfConfig(contexts, 'middleware', 'FST_DEFER_MIDDLEWARE_NOT_REGISTERED', 'Register fastify-defer/middleware.')
}
