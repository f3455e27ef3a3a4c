import type { AnyReply, AnyRequest, TerminateHook } from '../../types/core'
import type { HookFunction, MiddlewareClass, MiddlewareFunction, MiddlewareObject, MiddlewareOptions, Next } from '../../types/middleware'
import { when } from '../support/async'
import { describe, quote } from '../support/validate'
import { InvalidMiddleware } from './errors'
import { HookMiddleware } from './from-hook'
import { isClass, isMiddlewareObject } from './options'
import type { ResolvedMiddleware } from './registry'
import { layersUnwound } from './pipeline'
import type { Layer, Stage } from './stage'

// Hooks, functions, objects and classes, brought into the shapes that run: stages of the way in, and a terminate hook.

export interface Runnable extends ResolvedMiddleware {
  readonly stages: readonly Stage[]
  readonly terminate: TerminateHook | undefined
}

type Resolve = NonNullable<MiddlewareOptions['resolve']>
type Instance = MiddlewareObject | PromiseLike<MiddlewareObject>

const kInstances = Symbol('fastify-defer.instances')

type Request = AnyRequest & { [kInstances]?: Map<MiddlewareClass, Instance> }

function instanceOf (request: Request, Class: MiddlewareClass, resolve: Resolve): Instance {
  const instances = request[kInstances] ??= new Map()
  if (!instances.has(Class)) instances.set(Class, resolve(Class, request))
  return instances.get(Class)
}

function toHook (displayName: string, terminate: (request: AnyRequest, reply: AnyReply) => unknown): TerminateHook {
  // After a hijack the layers unwind only as the request ends, and `terminate` has to follow them.
  const hook: TerminateHook = (request, reply) => when(layersUnwound(request), () => terminate(request, reply))
  return Object.defineProperty(hook, 'name', { value: displayName })
}

function partsOfObject (object: MiddlewareObject, resolved: ResolvedMiddleware): Runnable {
  const { params, displayName } = resolved
  const handle: Layer['handle'] = (request, reply, next) => params.length === 0 ? object.handle!(request, reply, next) : object.handle!(request, reply, next, ...params)
  return {
    ...resolved,
    stages: object.handle === undefined ? [] : [{ ...resolved, kind: 'layer', handle }],
    terminate: object.terminate && toHook(displayName, (request, reply) => object.terminate!(request, reply, ...params))
  }
}

function partsOfClass (Class: MiddlewareClass, resolved: ResolvedMiddleware, resolve: Resolve): Runnable {
  const { params, displayName } = resolved
  const declared: MiddlewareObject = Class.prototype
  // Methods that are fields show only on an instance, so a class without a declared `handle` may have anything.
  const hasHook = declared.terminate !== undefined || declared.handle === undefined

  function withInstance (request: AnyRequest, use: (instance: MiddlewareObject) => unknown): unknown {
    return when(instanceOf(request, Class, resolve), (instance) => {
      if (isMiddlewareObject(instance) && (declared.handle === undefined || instance.handle !== undefined)) return use(instance)
      throw new InvalidMiddleware(quote(displayName), `was built as ${describe(instance)} that lacks its handle or terminate method. Check the class and the option 'resolve'.`)
    })
  }

  const terminate = toHook(displayName, (request, reply) => withInstance(request, (instance) => instance.terminate?.(request, reply, ...params)))

  const handle = (request: AnyRequest, reply: AnyReply, next: Next): unknown => withInstance(request, (instance) => {
    if (!hasHook && instance.terminate !== undefined) request.defer((context) => terminate(request, reply, context)).always()
    return instance.handle!(request, reply, next, ...params)
  })

  const layer: Layer = { ...resolved, kind: 'layer', handle }
  if (declared.handle !== undefined) return { ...resolved, stages: [layer], terminate: hasHook ? terminate : undefined }

  // So the instance is built first, and nothing is held if it turns out to have only `terminate`.
  const build: HookFunction = (request: Request, _reply, done) => withInstance(request, (instance) => {
    request[kInstances]!.set(Class, instance)
    done()
  })
  const isAbsent = (request: Request): boolean => (request[kInstances]!.get(Class) as MiddlewareObject).handle === undefined
  return { ...resolved, stages: [{ ...resolved, kind: 'guard', hook: build }, { ...layer, isAbsent }], terminate }
}

export function partsOf (resolved: ResolvedMiddleware, resolve: Resolve): Runnable {
  const { middleware } = resolved
  if (middleware instanceof HookMiddleware) return { ...resolved, stages: [{ ...resolved, kind: 'guard', hook: middleware.hook }], terminate: undefined }
  if (isClass(middleware)) return partsOfClass(middleware, resolved, resolve)
  if (typeof middleware !== 'function') return partsOfObject(middleware as MiddlewareObject, resolved)
  return partsOfObject({ handle: middleware as MiddlewareFunction, terminate: (middleware as MiddlewareObject).terminate }, resolved)
}
