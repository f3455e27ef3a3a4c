import type { FastifyInstance, FastifyPluginAsync, RouteOptions } from 'fastify'
import fp from 'fastify-plugin'
import type { Plugin } from '../../types/core'
import type { ListedRoute, MiddlewareList, MiddlewareOptions, RouteFilter } from '../../types/middleware'
import { appOf, assertCore, onRoutesReady, provideTerminateHooks, type App, type RouteContext } from '../add-on'
import { AlreadyStarted, InvalidArgument } from '../support/errors'
import { checkArgument, checkOptions, checkThis, toList } from '../support/validate'
import { NotReady } from './errors'
import { addHooksForLayers, addNotFoundHook, middlewareHookFor, middlewareTerminateHooks } from './hooks'
import { refuseMisplacedMiddleware } from './misplaced'
import { checkMiddlewareOptions, entryOrListRule, filterRules, PLUGIN } from './options'
import { planOfContext } from './plan'
import {
  addList, addRegistration, hasMiddlewarePlugin, middlewareOptionsOf, resolveRoute, type ListMethod
} from './scopes'
import { warnOfUnusedMiddleware } from './unused'

// At boot, scopes.ts collects the registrations and lists, registry.ts resolves their names, and plan.ts works out
// what runs for each route. For a request, hooks.ts starts the route's plan. downstream.ts takes the request through
// the guards and layers to the handler, and upstream.ts takes the response back through the layers.

const fastifyMiddleware: FastifyPluginAsync<MiddlewareOptions> = async function fastifyMiddleware (fastify, given) {
  assertCore(fastify, PLUGIN)
  const options = checkMiddlewareOptions(given)
  const isOutermost = !hasMiddlewarePlugin(fastify)
  if (isOutermost) installMiddleware(fastify)

  addRegistration(fastify, options)
  checkScopeWhenReady(fastify)

  // An inner registration uses the hook of an outer one, unless it names another.
  if (isOutermost || options.hook !== undefined) {
    const { hook } = middlewareOptionsOf(fastify)
    // The three hooks have one signature, but `addHook` has no overload for a union of their names.
    fastify.addHook(hook as 'onRequest', middlewareHookFor(hook))
  }
}

/** What only the outermost registration does. */
function installMiddleware (fastify: FastifyInstance): void {
  appOf(fastify).hasMiddleware = true

  fastify.decorate('useMiddleware', useMiddleware)
  fastify.decorate('withoutMiddleware', withoutMiddleware)
  // An app that has a decorator of this name keeps it.
  if (!fastify.hasDecorator('listMiddleware')) {
    fastify.decorate('listMiddleware', function listMiddleware () {
      return listRoutes(appOf(fastify))
    })
  }

  checkRoutesWhenReady(fastify)
  onRoutesReady(fastify, setUpRoutes)
  provideTerminateHooks(fastify, middlewareTerminateHooks)
}

function useMiddleware (this: FastifyInstance, list: MiddlewareList, filter?: RouteFilter): FastifyInstance {
  declareList(this, 'useMiddleware', list, filter)
  return this
}

function withoutMiddleware (this: FastifyInstance, list: MiddlewareList, filter?: RouteFilter): FastifyInstance {
  declareList(this, 'withoutMiddleware', list, filter)
  return this
}

function declareList (scope: FastifyInstance, method: ListMethod, list: MiddlewareList, filter?: RouteFilter): void {
  const checkedFilter = checkOptions(`${method}()`, filter, filterRules, InvalidArgument)
  checkThis(scope, 'app', method)
  checkArgument(`${method}()`, list, entryOrListRule)
  if (appOf(scope).contexts !== undefined) throw new AlreadyStarted(`${method}()`)

  checkScopeWhenReady(scope)
  addList(scope, method, { ...checkedFilter, entries: toList(list) })
}

/** Names are checked when the app is ready, so that it does not matter what is declared first. */
function checkScopeWhenReady (scope: FastifyInstance): void {
  scope.addHook('onReady', async function checkScope () {
    // A route without a config has only what the scope gives it.
    resolveRoute(scope, {})
  })
}

function checkRoutesWhenReady (fastify: FastifyInstance): void {
  const routes: Array<{ scope: FastifyInstance, options: RouteOptions }> = []
  fastify.addHook('onRoute', function collectRoute (options) {
    routes.push({ scope: this, options })
  })
  fastify.addHook('onReady', async function checkNames () {
    for (const { scope, options: { config, method, url } } of routes.splice(0)) {
      resolveRoute(scope, { ...config, method, url })
    }
  })
}

/** Runs once for a ready app, with all its routes and not-found handlers. */
function setUpRoutes (contexts: readonly RouteContext[], app: App): void {
  refuseMisplacedMiddleware(contexts, app)
  warnOfUnusedMiddleware(contexts, app)
  for (const context of contexts) {
    addHooksForLayers(context)
    addNotFoundHook(context)
  }
}

function listRoutes ({ contexts }: App): ListedRoute[] {
  if (contexts === undefined) throw new NotReady()
  // Fastify declares the route `/` of a prefix twice, with and without its slash, under one `url`.
  const distinctRows = new Map(contexts.flatMap(rowsOf).map((row) => [JSON.stringify(row), row]))
  return [...distinctRows.values()]
}

function rowsOf (context: RouteContext): ListedRoute[] {
  const { running, error } = planOfContext(context)
  if (error !== undefined) throw error

  // A not-found handler has neither a method nor a url.
  const prefix = context.server.prefix.replace(/\/$/, '')
  const { method: methods = '*', url = `${prefix}/*` } = context.config
  return toList(methods).map((method) => ({ method, url, middleware: running.map(({ displayName }) => displayName) }))
}

export const plugin: Plugin<MiddlewareOptions> = fp(fastifyMiddleware, {
  name: 'fastify-defer-middleware',
  fastify: '5.x'
})
