import type { AnyReply, AnyRequest, TerminateHook } from '../../types/core'
import type { MiddlewareClass, MiddlewareFunction, MiddlewareObject, Next } from '../../types/middleware'
import { when } from '../support/async'
import { describe, quote } from '../support/validate'
import { InvalidInstance } from './errors'
import { HookMiddleware } from './from-hook'
import { isClass, isMiddlewareObject } from './options'
import { waitForLayers } from './pipeline'
import type { ResolvedMiddleware } from './registry'
import type { OverridableOptions } from './scopes'
import type { Guard, HookDone, Layer, Stage } from './stage'

/** A hook, function, object or class in the one shape that runs: stages before the handler, and a terminate hook. */
export interface Runnable extends ResolvedMiddleware {
  readonly stages: readonly Stage[]
  readonly terminate: TerminateHook | undefined
}

type Resolve = OverridableOptions['resolve']

const kInstances = Symbol('fastify-defer.instances')

type RequestWithInstances = AnyRequest & { [kInstances]?: Map<MiddlewareClass, ReturnType<Resolve>> }

export function toRunnable (resolved: ResolvedMiddleware, resolve: Resolve): Runnable {
  const { middleware } = resolved
  if (middleware instanceof HookMiddleware) {
    const guard: Guard = { ...resolved, kind: 'guard', hook: middleware.hook }
    return { ...resolved, stages: [guard], terminate: undefined }
  }
  if (isClass(middleware)) return runnableOfClass(middleware, resolved, resolve)
  if (typeof middleware === 'function') return runnableOfFunction(middleware, resolved)
  return runnableOfObject(middleware as MiddlewareObject, resolved)
}

function runnableOfFunction (handle: MiddlewareFunction & MiddlewareObject, resolved: ResolvedMiddleware): Runnable {
  return runnableOfObject({ handle, terminate: handle.terminate }, resolved)
}

function runnableOfObject (object: MiddlewareObject, resolved: ResolvedMiddleware): Runnable {
  const { params, displayName } = resolved

  function handle (request: AnyRequest, reply: AnyReply, next: Next): unknown {
    // To spread even an empty list makes the call slower.
    if (params.length === 0) return object.handle!(request, reply, next)
    return object.handle!(request, reply, next, ...params)
  }

  function terminate (request: AnyRequest, reply: AnyReply): unknown {
    return object.terminate!(request, reply, ...params)
  }

  return {
    ...resolved,
    stages: object.handle === undefined ? [] : [{ ...resolved, kind: 'layer', handle }],
    terminate: object.terminate === undefined ? undefined : toTerminateHook(displayName, terminate)
  }
}

function runnableOfClass (Class: MiddlewareClass, resolved: ResolvedMiddleware, resolve: Resolve): Runnable {
  const { params, displayName } = resolved
  // A method that is written as a field is not on the prototype, and shows only on an instance.
  const declaresHandle = Class.prototype.handle !== undefined
  const declaresTerminate = Class.prototype.terminate !== undefined
  const hasTerminateHook = declaresTerminate || !declaresHandle

  function withInstance (request: AnyRequest, use: (instance: MiddlewareObject) => unknown): unknown {
    return when(instanceFor(request, Class, resolve), (instance) => {
      const isUsable = isMiddlewareObject(instance) && (!declaresHandle || instance.handle !== undefined)
      if (!isUsable) throw new InvalidInstance(quote(displayName), describe(instance))
      return use(instance)
    })
  }

  const terminate = toTerminateHook(displayName, (request, reply) => {
    return withInstance(request, (instance) => instance.terminate?.(request, reply, ...params))
  })

  function handle (request: AnyRequest, reply: AnyReply, next: Next): unknown {
    return withInstance(request, (instance) => {
      // The route's terminate hooks are fixed by now, so a `terminate` field has to run as a callback.
      if (!hasTerminateHook && instance.terminate !== undefined) {
        request.defer((context) => terminate(request, reply, context)).always()
      }
      return instance.handle!(request, reply, next, ...params)
    })
  }

  const layer: Layer = { ...resolved, kind: 'layer', handle }
  if (declaresHandle) return { ...resolved, stages: [layer], terminate: hasTerminateHook ? terminate : undefined }

  // Only an instance can tell whether there is a `handle`. A guard builds it, so that nothing is held if there is none.
  function buildInstance (request: RequestWithInstances, _reply: AnyReply, done: HookDone): unknown {
    return withInstance(request, (instance) => {
      // This takes the place of a promise from `resolve`.
      request[kInstances]!.set(Class, instance)
      done()
    })
  }

  function isSkipped (request: RequestWithInstances): boolean {
    const instance = request[kInstances]!.get(Class) as MiddlewareObject
    return instance.handle === undefined
  }

  const builder: Guard = { ...resolved, kind: 'guard', hook: buildInstance }
  return { ...resolved, stages: [builder, { ...layer, isSkipped }], terminate }
}

/** A request has one instance of a class, however often that is listed. */
function instanceFor (request: RequestWithInstances, Class: MiddlewareClass, resolve: Resolve): ReturnType<Resolve> {
  request[kInstances] ??= new Map()
  const instances = request[kInstances]
  if (!instances.has(Class)) instances.set(Class, resolve(Class, request))
  return instances.get(Class)!
}

function toTerminateHook (name: string, terminate: (request: AnyRequest, reply: AnyReply) => unknown): TerminateHook {
  // After a hijack the layers unwind only as the request ends, and `terminate` has to follow them.
  const hook: TerminateHook = (request, reply) => when(waitForLayers(request), () => terminate(request, reply))
  // Reports call a terminate hook by the name of its function.
  return Object.defineProperty(hook, 'name', { value: name })
}
