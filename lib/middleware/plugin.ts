import type { FastifyInstance, FastifyPluginAsync, RouteOptions } from 'fastify'
import fp from 'fastify-plugin'
import type { AnyReply, AnyRequest, Plugin, TerminateHook } from '../../types/core'
import type { MiddlewareList, MiddlewareOptions, RouteFilter } from '../../types/middleware'
import { appOf, assertCore, onRoutesReady, provideTerminateHooks, routeOf, type Route } from '../add-on'
import { AlreadyStarted, InvalidArgument } from '../support/errors'
import { checkArgument, checkOptions, checkThis, toList } from '../support/validate'
import { NotReady } from './errors'
import { listRoutes } from './list'
import { checkMiddlewareOptions, filterRules, list, PLUGIN } from './options'
import { scopeMiddleware, isInReach, planOfRoute, resolveRoute, middlewareOptionsOf, type Plan } from './plan'
import { enter, hasEntered } from './pipeline'
import { setUpRoutes } from './routes'
import { noteFilteringScope } from './unused'

type Done = (error?: Error) => void

function middlewareHook (hook: Plan['hook']) {
  return function deferMiddleware (request: AnyRequest, reply: AnyReply, done: Done): void {
    const plan = planOfRoute(routeOf(request))
    // `reply.callNotFound()` runs `preHandler` hooks a second time.
    if (plan.hook !== hook || hasEntered(request)) done()
    else if (plan.error !== undefined) done(plan.error)
    else enter(request, reply, plan.stages, done)
  }
}

function terminateHooksOf (route: Route): readonly TerminateHook[] {
  return planOfRoute(route).terminating.map(({ terminate }) => terminate!)
}

/** Names are checked when the app is ready, so that it does not matter what is declared first. */
function checkWhenReady (scope: FastifyInstance): void {
  scope.addHook('onReady', async function checkScope () { resolveRoute(scope, {}) })
}

/** What only the outermost registration does. */
function install (fastify: FastifyInstance): void {
  const app = appOf(fastify)
  app.hasMiddleware = true

  function declare (scope: FastifyInstance, method: string, entries: MiddlewareList) {
    checkThis(scope, 'app', method)
    checkArgument(`${method}()`, entries, list)
    if (app.contexts !== undefined) throw new AlreadyStarted(`${method}()`)
    checkWhenReady(scope)
    noteFilteringScope(scope)
    return scopeMiddleware.own(scope)
  }

  fastify.decorate('useMiddleware', function useMiddleware (this: FastifyInstance, entries: MiddlewareList, filter?: RouteFilter) {
    const checked = checkOptions('useMiddleware()', filter, filterRules, InvalidArgument)
    declare(this, 'useMiddleware', entries).used.push({ ...checked, entries: toList(entries) })
    return this
  })
  fastify.decorate('withoutMiddleware', function withoutMiddleware (this: FastifyInstance, entries: MiddlewareList, filter?: RouteFilter) {
    const checked = checkOptions('withoutMiddleware()', filter, filterRules, InvalidArgument)
    declare(this, 'withoutMiddleware', entries).excluded.push({ ...checked, entries: toList(entries) })
    return this
  })

  // An app that has a decorator of this name keeps it.
  if (!fastify.hasDecorator('listMiddleware')) {
    fastify.decorate('listMiddleware', function listMiddleware () {
      if (app.contexts === undefined) throw new NotReady()
      return listRoutes(app.contexts)
    })
  }

  const routes: Array<[FastifyInstance, RouteOptions]> = []
  fastify.addHook('onRoute', function collectRoute (route) { routes.push([this, route]) })
  fastify.addHook('onReady', async function checkNames () {
    for (const [scope, { config, method, url }] of routes.splice(0)) resolveRoute(scope, { ...config, method, url })
  })

  onRoutesReady(fastify, setUpRoutes)
  provideTerminateHooks(fastify, terminateHooksOf)
}

const fastifyMiddleware: FastifyPluginAsync<MiddlewareOptions> = async function fastifyMiddleware (fastify, given) {
  assertCore(fastify, PLUGIN)
  const options = checkMiddlewareOptions(given)
  const isOutermost = !isInReach(fastify)
  if (isOutermost) install(fastify)

  scopeMiddleware.own(fastify).registrations.push(options)
  checkWhenReady(fastify)
  if (isOutermost || options.hook !== undefined) {
    const { hook } = middlewareOptionsOf(fastify)
    fastify.addHook(hook as 'onRequest', middlewareHook(hook))
  }
}

export const plugin: Plugin<MiddlewareOptions> = fp(fastifyMiddleware, { name: 'fastify-defer-middleware', fastify: '5.x' })
