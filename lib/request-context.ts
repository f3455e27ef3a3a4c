import type { AsyncResource } from 'node:async_hooks'
import {
  asyncLocalStorage, fastifyRequestContext, requestContext as ownRequestContext, type RequestContext
} from '@fastify/request-context'
import type { FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest } from '../types/core'
import type { RouteContext } from './fastify/context'
import { explainDecoratorClash } from './fastify/decorators'
import { prependHook, type HookDone } from './fastify/hooks'
import { stateOf } from './request/track'
import { onRoutesReady } from './scope/app'
import { settingsOf } from './scope/declarations'
import { Scoped } from './scope/scoped'
import { RequestContextTooLate } from './support/errors'

// With the option `ambient`, each request is kept in the store of @fastify/request-context. Any code can find it there.

const kRequest = Symbol('fastify-defer.request')

type Store = RequestContext & { [kRequest]?: AnyRequest }

/** The app may use another copy of @fastify/request-context than ours, with a storage of its own. */
const knownCopies: RequestContext[] = [ownRequestContext]

/** The scopes in which the app has left it to us to register @fastify/request-context. */
const registeredByUs = new Scoped(() => true)

/** The request whose code is running, if its route has `ambient` on. */
export function currentRequest (): AnyRequest | undefined {
  for (const requestContext of knownCopies) {
    const request = (requestContext.getStore() as Store | undefined)?.[kRequest]
    if (request !== undefined && stateOf(request).route.settings.ambient) return request
  }
}

export async function keepRequestsInContext (fastify: FastifyInstance): Promise<void> {
  const isRegisteredByApp = fastify.hasDecorator('requestContext')
  if (!isRegisteredByApp) await registerRequestContext(fastify)

  const { requestContext } = fastify
  if (!knownCopies.includes(requestContext)) knownCopies.push(requestContext)

  function deferKeepRequest (request: AnyRequest, _reply: AnyReply, done: HookDone): void {
    const store = requestContext.getStore() as Store | undefined
    // A store that has a request already may be that of an outer request, which has injected this one.
    if (store !== undefined) store[kRequest] ??= request
    done()
  }

  // The app's own registration may open its store in any hook.
  if (isRegisteredByApp) {
    fastify.addHook('onRequest', deferKeepRequest)
    fastify.addHook('preValidation', deferKeepRequest)
  }
  // By then, a hook of the app's may have opened yet another store.
  fastify.addHook('preHandler', deferKeepRequest)
}

async function registerRequestContext (fastify: FastifyInstance): Promise<void> {
  await fastify.register(fastifyRequestContext, { createAsyncResource: onStoreOpened })
  registeredByUs.own(fastify)
  onRoutesReady(fastify, reachEarlierHooks)

  // If the app registers it again, Fastify says only that a decorator has been added twice.
  const itsDecorators = /^(requestContext|Symbol\(asyncResource\))$/
  explainDecoratorClash(fastify, itsDecorators, (cause) => new RequestContextTooLate({ cause }))
}

/**
 * @fastify/request-context calls this in each request's new store, and uses the result to come back to that store once
 * the body is parsed. A real `AsyncResource` would also undo every other store that the app has opened meanwhile.
 */
function onStoreOpened (request: AnyRequest): AsyncResource {
  const store = asyncLocalStorage.getStore() as Store
  store[kRequest] = request
  return { runInAsyncScope: (done: HookDone) => asyncLocalStorage.run(store, done) } as AsyncResource
}

/** The `onRequest` hooks that were there before ours, such as NestJS's middleware, need a store too. */
function reachEarlierHooks (contexts: readonly RouteContext[]): void {
  for (const context of contexts) {
    const isOurs = registeredByUs.chain(context.server).length > 0 && settingsOf(context.server).ambient
    const opensStoreFirst = context.onRequest?.[0]?.name === 'bound requestContextHook'
    if (isOurs && !opensStoreFirst) prependHook(context, 'onRequest', deferOpenEarlyStore)
  }
}

function deferOpenEarlyStore (request: AnyRequest, _reply: AnyReply, done: HookDone): void {
  asyncLocalStorage.run({ [kRequest]: request } as Store, done)
}
