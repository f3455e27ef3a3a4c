import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { AnyRequest, Defer, DeferOptions, DeferredFunction, Plugin, RequestOutcome, TerminateHook } from '../types/core'
import { enableAmbient } from './ambient'
import { runInApp } from './command'
import { deferKeepTimer, speaksHttp2 } from './fastify/http2-cancel'
import { prependHook, type RouteContext } from './fastify/routes'
import { prepareInlineRoutes } from './hold/routes'
import { onRoutesReady, type App } from './scope/app'
import { deferOnError, deferOnRequest, deferOnResponse, deferOnSend, exchangeOf } from './request/track'
import { warnOfUnusedMiddleware } from './scope/warnings'
import { checkRouteOptions, declarations, schedulerOf } from './scope/route'
import { bootGuard } from './scope/scoped'
import { keepSendThrowing } from './scope/send-hooks'
import { waitOnClose } from './shutdown'
import { Scheduler } from './run/scheduler'
import { nextTurn } from './support/async'
import { InvalidOption } from './support/errors'
import { defaults, outermostOnly, pluginRules } from './support/options'
import * as is from './support/validate'

const defer = function defer (this: AnyRequest, fn?: DeferredFunction, name?: string, always?: boolean) {
  is.checkThis(this, 'request', 'defer')
  const { callbacks } = exchangeOf(this).run
  return arguments.length === 0 ? callbacks : callbacks.add(fn!, name, always)
} as Defer<RequestOutcome>

function prepareRoutes (contexts: readonly RouteContext[], app: App): void {
  keepSendThrowing(contexts, deferOnSend)
  for (const context of contexts) {
    const isOurs = schedulerOf(context.server) !== undefined
    if (isOurs && speaksHttp2(context.server)) prependHook(context, 'onRequest', deferKeepTimer)
  }
  prepareInlineRoutes(contexts)
  warnOfUnusedMiddleware(contexts, app)
}

/** What only the outermost registration does. */
function install (fastify: FastifyInstance, options: DeferOptions): void {
  onRoutesReady(fastify, prepareRoutes)
  const { concurrency, maxPending, shutdownTimeout } = { ...defaults, ...options }
  const scheduler = declarations.own(fastify).scheduler = new Scheduler(concurrency, maxPending)
  const assertBooting = bootGuard(fastify)

  fastify.decorateRequest('defer', defer)
  fastify.decorateRequest('deferred', { getter (this: AnyRequest) { return exchangeOf(this).run.callbacks } })

  fastify.decorate('runWithDefer', runInApp)
  fastify.decorate('deferStats', () => ({ ...scheduler.stats }))
  fastify.decorate('drainDeferred', async function drainDeferred () {
    await nextTurn() // hooks that run as the response ends may still defer
    await scheduler.idle(false)
  })
  fastify.decorate('addTerminateHook', function addTerminateHook (this: FastifyInstance, hook: TerminateHook) {
    is.checkThis(this, 'app', 'addTerminateHook')
    is.checkArgument('addTerminateHook()', hook, is.func)
    assertBooting('addTerminateHook()')
    declarations.own(this).hooks.push(hook)
    return this
  })

  fastify.addHook('onRoute', ({ config, method, url }) => { checkRouteOptions({ ...config, method, url }) })
  fastify.addHook('onRequest', deferOnRequest)
  fastify.addHook('onError', deferOnError)
  fastify.addHook('onSend', deferOnSend)
  fastify.addHook('onResponse', deferOnResponse)
  waitOnClose(fastify, scheduler, shutdownTimeout)
}

const fastifyDefer: FastifyPluginAsync<DeferOptions> = async function fastifyDefer (fastify, given) {
  const { terminate, ...options } = is.checkPluginOptions('fastify-defer', given, pluginRules)
  const hadAmbient = declarations.chain(fastify).some((inherited) => inherited.options.ambient)

  if (schedulerOf(fastify) === undefined) {
    install(fastify, options)
  } else {
    const misplaced = outermostOnly.find((key) => key in options)
    if (misplaced !== undefined) {
      throw new InvalidOption(`fastify-defer: option '${misplaced}' applies to the whole app, but a nested registration set it to ${options[misplaced]}. Set it on the outermost registration.`)
    }
  }
  if (options.ambient === true && !hadAmbient) await enableAmbient(fastify)

  const own = declarations.own(fastify)
  Object.assign(own.options, options)
  own.hooks.push(...is.toList(terminate))
}

export const plugin: Plugin<DeferOptions> = fp(fastifyDefer, { name: 'fastify-defer', fastify: '5.x' })
