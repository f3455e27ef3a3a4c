import type { FastifyInstance, FastifyPluginAsync, RouteOptions } from 'fastify'
import fp from 'fastify-plugin'
import type { AnyReply, AnyRequest, TerminateHook } from '../../types/core'
import type { MiddlewareList, MiddlewareOptions, RouteFilter } from '../../types/middleware'
import { InvalidArgument } from '../errors'
import { assertCore, bootGuard, exchangeOf, provideTerminateHooks, routeOf, Stage, type Route } from '../seam'
import { checkArgument, checkOptions, toList } from '../validate'
import { Onion } from './onion'
import { checkMiddlewareOptions, filterRules, list, PLUGIN } from './options'
import { declarations, planOf, resolveRoute, settingsOf, type Plan } from './plan'

function middlewareHook (hook: Plan['hook']) {
  return function runMiddleware (request: AnyRequest, reply: AnyReply, done: (error?: Error) => void): void {
    const plan = planOf(routeOf(request))
    if (plan.hook !== hook) return done()
    if (plan.layers.length === 0) return done(plan.error)

    const exchange = exchangeOf(request)
    // `reply.callNotFound()` runs the `preHandler` hooks a second time.
    if (exchange.stepAt(Stage.middleware) !== undefined) return done()
    const onion = new Onion(exchange, reply, plan.layers, done)
    exchange.addStep(Stage.middleware, onion)
    onion.enter()
  }
}

function terminateHooksOf (route: Route): readonly TerminateHook[] {
  return planOf(route).terminateHooks
}

/** Names are checked when the app is ready, so that it does not matter what is declared first. */
function checkWhenReady (scope: FastifyInstance): void {
  scope.addHook('onReady', async function checkScope () { resolveRoute(scope, {}) })
}

/** What only the outermost registration does. */
function install (fastify: FastifyInstance): void {
  const assertBooting = bootGuard(fastify)

  function declare (scope: FastifyInstance, method: string, entries: MiddlewareList) {
    checkArgument(method, entries, list)
    assertBooting(method)
    checkWhenReady(scope)
    return declarations.own(scope)
  }

  fastify.decorate('useMiddleware', function useMiddleware (this: FastifyInstance, entries: MiddlewareList, filter?: RouteFilter) {
    const checked = checkOptions('useMiddleware()', filter, filterRules, InvalidArgument)
    declare(this, 'useMiddleware()', entries).used.push({ ...checked, entries: toList(entries) })
    return this
  })
  fastify.decorate('withoutMiddleware', function withoutMiddleware (this: FastifyInstance, entries: MiddlewareList) {
    declare(this, 'withoutMiddleware()', entries).excluded.push(...toList(entries))
    return this
  })

  const routes: Array<[FastifyInstance, RouteOptions]> = []
  fastify.addHook('onRoute', function collectRoute (route) { routes.push([this, route]) })
  fastify.addHook('onReady', async function checkRoutes () {
    for (const [scope, { config, method, url }] of routes.splice(0)) resolveRoute(scope, { ...config, method, url })
  })

  provideTerminateHooks(fastify, terminateHooksOf)
}

const fastifyMiddleware: FastifyPluginAsync<MiddlewareOptions> = async function fastifyMiddleware (fastify, given) {
  assertCore(fastify, PLUGIN)
  const options = checkMiddlewareOptions(given)
  const isOutermost = declarations.chain(fastify).length === 0
  if (isOutermost) install(fastify)

  declarations.own(fastify).registrations.push(options)
  checkWhenReady(fastify)
  if (isOutermost || options.hook !== undefined) {
    const { hook } = settingsOf(fastify)
    fastify.addHook(hook as 'onRequest', middlewareHook(hook))
  }
}

export const plugin = fp(fastifyMiddleware, { name: 'fastify-defer-middleware', fastify: '5.x' })
