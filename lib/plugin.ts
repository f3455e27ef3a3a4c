import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { AnyReply, AnyRequest, DeferOptions, DeferredWork, Plugin, TerminateHook } from '../types/core'
import { enableAmbient } from './ambient'
import { runWithDeferInApp } from './command'
import { usesTransactions } from './deferred/unit-of-work'
import type { HookDone, OnSendDone } from './fastify/hooks'
import { prepareRoutesOnReady } from './prepare-routes'
import { judgeResponse } from './request/outcome'
import { refuseForOverload } from './request/overload'
import { passResponse } from './request/response'
import type { RequestState } from './request/state'
import { stateOf, stopTracking, trackReply } from './request/track'
import type { DeferredCallbackCollection } from './run/collection'
import { Scheduler } from './run/scheduler'
import { declarations, schedulerOf } from './scope/declarations'
import { waitForWorkOnClose } from './shutdown'
import { nextTurn } from './support/async'
import { AlreadyStarted } from './support/errors'
import { defaults, pluginRules, refuseAppWideOptions } from './support/options'
import * as is from './support/validate'

// The whole idea, in the order in which a request meets it.
// The names of our hooks start with `defer`, so that `printRoutes` shows whose they are.

// 1. A request comes in. It gets its state, and the terminate hooks of its route and its scopes.
//    The first call of `stateOf` also begins to watch the connection, in case the client leaves.

function deferOnRequest (this: FastifyInstance, request: AnyRequest, reply: AnyReply, done: HookDone): void {
  const state = stateOf(request, this)
  const { route } = state
  // A scope that registered the plugin before its parent did has our hooks twice.
  if (state.isAttached) return done()
  if (route.isOverloaded) return refuseForOverload(state, reply)

  attach(state, reply)
  if (route.configError !== undefined) return done(route.configError)
  // Where the app uses transactions, one that the later hooks begin has to belong to this request.
  if (usesTransactions()) state.unitOfWork.run(done)
  else done()
}

/** Each of our hooks calls this, because an earlier hook that replies skips our `onRequest`. */
function attach (state: RequestState, reply: AnyReply): RequestState {
  if (state.isAttached) return state
  trackReply(state, reply)

  const { terminateHooks } = state.route
  if (terminateHooks.length > 0) state.ensureRunner().addTerminateHooks(terminateHooks)
  return state
}

// 2. The handler calls `request.defer`, which adds a callback to the request's `DeferredCallbackCollection`.

function getCollection (this: AnyRequest): DeferredCallbackCollection {
  return stateOf(this).collection
}

function defer (this: AnyRequest, work?: DeferredWork, nameOrOptions?: string, always?: boolean): unknown {
  is.checkThis(this, 'request', 'defer')
  const { collection } = stateOf(this)
  return arguments.length === 0 ? collection : collection.add(work!, nameOrOptions, always)
}

// 3. The response goes out. We only look on, unless layers, durable jobs or inline work have it held.

function deferOnError (
  this: FastifyInstance, request: AnyRequest, reply: AnyReply, _error: unknown, done: HookDone
): void {
  attach(stateOf(request, this), reply)
  done()
}

function deferOnSend (
  this: FastifyInstance, request: AnyRequest, reply: AnyReply, payload: unknown, done: OnSendDone
): void {
  const state = attach(stateOf(request, this), reply)
  passResponse(state, reply, payload, done)
}

// 4. The response has ended, and its status gives the outcome. The collection's callbacks are invoked if the request
//    succeeded or they are `always`, and the terminate hooks follow.
//    If the client leaves first, request/hang-up.ts finds the outcome, and invokes them in the same way.

function deferOnResponse (this: FastifyInstance, request: AnyRequest, reply: AnyReply, done: HookDone): void {
  const state = attach(stateOf(request, this), reply)
  // HTTP/2 also fires this hook when the client cancels, with status 200, while the handler is still at work.
  const hasResponseEnded = state.raw!.writableEnded
  if (hasResponseEnded) {
    // It may have ended at a hang-up. This hook can also run twice, as prepare-routes.ts puts it first too.
    if (state.phase !== 'ended') state.invokeCallbacks(judgeResponse(state))
    stopTracking(state)
  }
  done()
}

// The plugin puts these in place.

const fastifyDefer: FastifyPluginAsync<DeferOptions> = async function fastifyDefer (fastify, given) {
  const { terminate, ...options } = is.checkPluginOptions('fastify-defer', given, pluginRules)
  const isOutermost = schedulerOf(fastify) === undefined
  if (!isOutermost) refuseAppWideOptions(options)

  // This comes first, so that our own hooks already find the request through it.
  if (options.ambient === true) await enableAmbient(fastify)
  if (isOutermost) install(fastify, options)

  // A registration in an inner scope only adds to these, which hold for that scope and its children.
  const own = declarations.own(fastify)
  Object.assign(own.options, options)
  own.terminateHooks.push(...is.toList(terminate))
}

function install (fastify: FastifyInstance, options: DeferOptions): void {
  const { concurrency, maxPending, shutdownTimeout } = { ...defaults, ...options }
  const scheduler = new Scheduler(concurrency, maxPending)
  declarations.own(fastify).scheduler = scheduler
  prepareRoutesOnReady(fastify, { deferOnSend, deferOnResponse })

  fastify.decorateRequest('defer', defer as AnyRequest['defer'])
  fastify.decorateRequest('deferred', { getter: getCollection })
  decorateApp(fastify, scheduler)

  fastify.addHook('onRequest', deferOnRequest)
  fastify.addHook('onError', deferOnError)
  fastify.addHook('onSend', deferOnSend)
  fastify.addHook('onResponse', deferOnResponse)
  waitForWorkOnClose(fastify, scheduler, shutdownTimeout)
}

function decorateApp (fastify: FastifyInstance, scheduler: Scheduler): void {
  let hasStarted = false
  fastify.addHook('onReady', function markStarted (done) {
    hasStarted = true
    done()
  })

  fastify.decorate('addTerminateHook', function addTerminateHook (this: FastifyInstance, hook: TerminateHook) {
    is.checkThis(this, 'app', 'addTerminateHook')
    is.checkArgument('addTerminateHook()', hook, is.func)
    if (hasStarted) throw new AlreadyStarted('addTerminateHook()')
    declarations.own(this).terminateHooks.push(hook)
    return this
  })

  fastify.decorate('drainDeferred', async function drainDeferred () {
    // The hooks that run as a response ends may still defer something.
    await nextTurn()
    await scheduler.waitForWork()
  })

  fastify.decorate('deferStats', () => ({ ...scheduler.stats }))
  fastify.decorate('runWithDefer', runWithDeferInApp)
}

export const plugin: Plugin<DeferOptions> = fp(fastifyDefer, { name: 'fastify-defer', fastify: '5.x' })
