import { setImmediate as nextTurn } from 'node:timers/promises'
import { fastifyRequestContext } from '@fastify/request-context'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { Defer, DeferOptions, DeferredFunction, RequestOutcome, TerminateHook } from '../types/core'
import { InvalidOption } from './errors'
import { exchangeOf, kExchange, kHandlerStarted, kReply, kRoute, type Request } from './http/exchange'
import * as hooks from './http/hooks'
import { manageLifecycle } from './http/lifecycle'
import { checkRouteOptions, layers } from './http/route'
import { bootGuard } from './http/scope'
import { defaults, outermostOnly, pluginRules } from './options'
import { Runner } from './runner'
import * as is from './validate'

const defer = function defer (this: Request, fn?: DeferredFunction, name?: string, always?: boolean) {
  const { callbacks } = exchangeOf(this).work
  return arguments.length === 0 ? callbacks : callbacks.add(fn!, name, always)
} as Defer<RequestOutcome>

/** What only the outermost registration does. */
function install (fastify: FastifyInstance, options: DeferOptions): void {
  const { concurrency, maxPending, shutdownTimeout } = { ...defaults, ...options }
  const runner = layers.own(fastify).runner = new Runner(concurrency, maxPending)
  const assertBooting = bootGuard(fastify)

  for (const slot of [kRoute, kReply, kHandlerStarted, kExchange]) fastify.decorateRequest(slot, undefined)
  fastify.decorateRequest('defer', defer)
  fastify.decorateRequest('deferred', { getter (this: Request) { return exchangeOf(this).work.callbacks } })

  fastify.decorate('deferStats', () => ({ ...runner.stats }))
  fastify.decorate('drainDeferred', async function drainDeferred () {
    await nextTurn() // hooks that run as the response ends may still defer
    await runner.idle(false)
  })
  fastify.decorate('addTerminateHook', function addTerminateHook (this: FastifyInstance, hook: TerminateHook) {
    is.checkArgument('addTerminateHook()', hook, is.func)
    assertBooting('addTerminateHook()')
    layers.own(this).hooks.push(hook)
    return this
  })

  fastify.addHook('onRoute', ({ config, method, url }) => { checkRouteOptions({ ...config, method, url }) })
  fastify.addHook('onRequest', hooks.onRequest)
  fastify.addHook('onError', hooks.onError)
  fastify.addHook('onSend', hooks.onSend)
  fastify.addHook('onResponse', hooks.onResponse)
  manageLifecycle(fastify, runner, shutdownTimeout)
}

async function enableAmbient (fastify: FastifyInstance): Promise<void> {
  if (!fastify.hasRequestDecorator('requestContext')) await fastify.register(fastifyRequestContext)
  // The app's own registration may open its store at any of these.
  fastify.addHook('onRequest', hooks.bindAmbient)
  fastify.addHook('preValidation', hooks.bindAmbient)
  fastify.addHook('preHandler', hooks.bindAmbient)
}

const fastifyDefer: FastifyPluginAsync<DeferOptions> = async function fastifyDefer (fastify, given) {
  const { terminate, ...options } = is.checkPluginOptions('fastify-defer', given, pluginRules)
  const inherited = layers.chain(fastify)

  if (inherited.some((layer) => layer.runner !== undefined)) {
    const misplaced = outermostOnly.find((key) => key in options)
    if (misplaced !== undefined) {
      throw new InvalidOption(`fastify-defer: option '${misplaced}' applies to the whole app, but a nested registration set it to ${options[misplaced]}. Set it on the outermost registration.`)
    }
  } else {
    install(fastify, options)
  }

  if (options.ambient === true && !inherited.some((layer) => layer.options.ambient)) await enableAmbient(fastify)

  const layer = layers.own(fastify)
  Object.assign(layer.options, options)
  layer.hooks.push(...is.toList(terminate))
}

export const plugin = fp(fastifyDefer, { name: 'fastify-defer', fastify: '5.x' })
