import { AsyncLocalStorage, type AsyncResource } from 'node:async_hooks'
import { asyncLocalStorage, fastifyRequestContext, requestContext as ownRequestContext, type RequestContext } from '@fastify/request-context'
import type { FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest, Defer, DeferredFunction } from '../types/core'
import type { RouteContext } from './fastify/context'
import { explainDecoratorClash } from './fastify/decorators'
import { prependHook } from './fastify/hooks'
import { onRoutesReady } from './scope/app'
import { stateOf } from './request/track'
import { declarations, settingsOf } from './scope/declarations'
import { Scoped } from './scope/scoped'
import { DeferredCallbackCollection } from './run/collection'
import type { Runner } from './run/runner'
import { ContextLost, NoScope, RequestContextTooLate } from './support/errors'

// How the bare `defer()` finds the request or command that it was called in.

const kRequest = Symbol('fastify-defer.request')

type Store = { [kRequest]?: AnyRequest } | undefined

/** The app may use another copy of @fastify/request-context than ours, with a storage of its own. */
const requestContexts: RequestContext[] = [ownRequestContext]

/** The scopes in which the app left it to us to register @fastify/request-context. */
const registeredByUs = new Scoped(() => true)

let openAppsWithAmbient = 0

interface Work { runner: Runner, collection: DeferredCallbackCollection }

/** The innermost command, and the request that was current when it began. */
const commands = new AsyncLocalStorage<Work & { request: AnyRequest | undefined }>()

/**
 * Once the body is parsed, @fastify/request-context goes back to the whole async context of its `onRequest` hook,
 * which would undo every store that was opened since. This brings back its own store and no other.
 */
function restoreOwnStoreOnly (): AsyncResource {
  const store = asyncLocalStorage.getStore()!
  return { runInAsyncScope: (done: () => void) => asyncLocalStorage.run(store, done) } as AsyncResource
}

function deferAmbient (request: AnyRequest, _reply: AnyReply, done: () => void): void {
  if (stateOf(request).route.settings.ambient) {
    const { requestContext } = request
    if (!requestContexts.includes(requestContext)) requestContexts.push(requestContext)
    const store = requestContext.getStore() as Store
    // A store that is already bound may be that of an outer request, which injected this one.
    if (store !== undefined) store[kRequest] ??= request
  }
  done()
}

/** For the hooks that were there before ours, such as the one that runs NestJS's middleware. */
function deferAmbientFirst (request: AnyRequest, _reply: AnyReply, done: () => void): void {
  asyncLocalStorage.run({ [kRequest]: request } as Store as RequestContext, done)
}

function bindFirst (contexts: readonly RouteContext[]): void {
  for (const context of contexts) {
    if (settingsOf(context.server).ambient && registeredByUs.chain(context.server).length > 0) prependHook(context, 'onRequest', deferAmbientFirst)
  }
}

async function registerRequestContext (fastify: FastifyInstance): Promise<void> {
  await fastify.register(fastifyRequestContext, { createAsyncResource: restoreOwnStoreOnly })
  registeredByUs.own(fastify)
  explainDecoratorClash(fastify, /^(requestContext|Symbol\(asyncResource\))$/, (cause) => new RequestContextTooLate({ cause }))
  onRoutesReady(fastify, bindFirst)
}

export async function enableAmbient (fastify: FastifyInstance): Promise<void> {
  if (declarations.chain(fastify).some(({ options }) => options.ambient)) return
  if (!fastify.hasRequestDecorator('requestContext')) await registerRequestContext(fastify)
  openAppsWithAmbient++
  fastify.addHook('onClose', async () => { openAppsWithAmbient-- })
  // The app's own registration may open its store at any of these.
  fastify.addHook('onRequest', deferAmbient).addHook('preValidation', deferAmbient).addHook('preHandler', deferAmbient)
}

function currentRequest (): AnyRequest | undefined {
  for (const requestContext of requestContexts) {
    const request = (requestContext.getStore() as Store)?.[kRequest]
    if (request !== undefined) return request
  }
}

function currentWork (): Work | undefined {
  const request = currentRequest()
  const command = commands.getStore()
  return request !== undefined && request !== command?.request ? stateOf(request) : command
}

export function currentRunner (): Runner | undefined {
  return currentWork()?.runner
}

/** The error for a call of the bare `defer()` or `dispatch()` that found no request or command. */
export function noScopeError (method: 'defer' | 'dispatch', remedyOutsideRequests: string): Error {
  if (openAppsWithAmbient > 0) return new ContextLost(method, method)
  return new NoScope(`${method}()`, remedyOutsideRequests)
}

export function runAsCurrentCommand<Result> (runner: Runner, fn: () => Result): Result {
  return commands.run({ runner, collection: new DeferredCallbackCollection(runner), request: currentRequest() }, fn)
}

/** Defers work to the end of the current request or `runWithDefer`, from any module. */
export const defer = function defer (fn?: DeferredFunction, name?: string, always?: boolean) {
  const collection = currentWork()?.collection
  if (collection === undefined) throw noScopeError('defer', 'runWithDefer()')
  return arguments.length === 0 ? collection : collection.add(fn!, name, always)
} as Defer
