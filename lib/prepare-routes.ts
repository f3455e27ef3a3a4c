import type { FastifyInstance } from 'fastify'
import { fallbackOf, type Hook, type RouteContext } from './fastify/context'
import { prependHook } from './fastify/hooks'
import { deferKeepTimer, speaksHttp2 } from './fastify/http2-cancel'
import { prepareForInlineWork } from './hold/routes'
import { appOf, onRoutesReady, type App } from './scope/app'
import { schedulerOf, settingsOf } from './scope/declarations'
import { checkRouteOptions } from './scope/route'
import { keepSendThrowing } from './scope/send-hooks'
import { warnOfMissingMiddlewarePlugin } from './scope/warnings'

// What routes get at boot, beyond the hooks that `addHook` gives them.

interface PluginHooks {
  readonly deferOnSend: Hook
  readonly deferOnResponse: Hook
}

const preparedApps = new WeakSet<App>()

export function prepareRoutesOnReady (fastify: FastifyInstance, hooks: PluginHooks): void {
  const app = appOf(fastify)
  fastify.addHook('onRoute', ({ config, method, url }) => {
    checkRouteOptions({ ...config, method, url })
  })

  // The plugin may be registered in several sibling scopes. The first registration sees to the routes of all.
  if (preparedApps.has(app)) return
  preparedApps.add(app)
  onRoutesReady(fastify, (contexts) => {
    const inOurScopes = contexts.filter(({ server }) => schedulerOf(server) !== undefined)
    for (const context of inOurScopes) prepareRoute(context, hooks)
    warnOfMissingMiddlewarePlugin(contexts, app)
  })
}

function prepareRoute (context: RouteContext, { deferOnSend, deferOnResponse }: PluginHooks): void {
  const { server, config } = context
  keepSendThrowing(context, deferOnSend)
  putFirstOnResponse(context, deferOnResponse.bind(server))
  if (speaksHttp2(server)) prependHook(context, 'onRequest', deferKeepTimer)
  if (config.defer?.inline ?? settingsOf(server).inline) prepareForInlineWork(context)
}

function putFirstOnResponse (context: RouteContext, hook: Hook): void {
  // An earlier `onResponse` hook of the app's may fail or never end, and Fastify would then skip ours.
  const isOursTheOnlyOne = context.onResponse?.length === 1
  if (!isOursTheOnlyOne) prependHook(context, 'onResponse', hook)

  // `reply.callNotFound()` leads to the not-found handler's hooks, and that handler may be outside our scope.
  const fallback = fallbackOf(context)
  if (fallback !== null) prependHook(fallback, 'onResponse', hook)
}
