import type { AnyReply, AnyRequest, TerminateHook } from '../../types/core'
import type { MiddlewareClass, MiddlewareFunction, MiddlewareObject, MiddlewareOptions, Next } from '../../types/middleware'
import { when } from '../support/async'
import { describe, quote } from '../support/validate'
import { InvalidMiddleware } from './errors'
import type { Layer } from './frame'
import { isClass, isMiddlewareObject } from './options'
import type { Resolved } from './registry'
import { layersUnwound } from './request'

// Functions, objects and classes, brought into the two shapes that run: a layer of the onion and a terminate hook.

type Resolve = NonNullable<MiddlewareOptions['resolve']>
type Instance = MiddlewareObject | PromiseLike<MiddlewareObject>

export interface Parts extends Resolved {
  readonly layer: Layer | undefined
  readonly terminate: TerminateHook | undefined
}

const kInstances = Symbol('fastify-defer.instances')

type Request = AnyRequest & { [kInstances]?: Map<MiddlewareClass, Instance> }

function instanceOf (request: Request, Class: MiddlewareClass, resolve: Resolve): Instance {
  const instances = request[kInstances] ??= new Map()
  if (!instances.has(Class)) instances.set(Class, resolve(Class, request))
  return instances.get(Class)
}

function toHook (label: string, terminate: (request: AnyRequest, reply: AnyReply) => unknown): TerminateHook {
  // After a hijack the layers unwind only as the request ends, and `terminate` has to follow them.
  const hook: TerminateHook = (request, reply) => when(layersUnwound(request), () => terminate(request, reply))
  return Object.defineProperty(hook, 'name', { value: label })
}

function partsOfObject (object: MiddlewareObject, resolved: Resolved): Parts {
  const { params, label } = resolved
  return {
    ...resolved,
    layer: object.handle && { ...resolved, handle: (request, reply, next) => params.length === 0 ? object.handle!(request, reply, next) : object.handle!(request, reply, next, ...params) },
    terminate: object.terminate && toHook(label, (request, reply) => object.terminate!(request, reply, ...params))
  }
}

function partsOfClass (Class: MiddlewareClass, resolved: Resolved, resolve: Resolve): Parts {
  const { params, label } = resolved
  const declared: MiddlewareObject = Class.prototype
  // Methods that are fields show only on an instance, so a class without a declared `handle` may have anything.
  const hasHook = declared.terminate !== undefined || declared.handle === undefined

  function withInstance (request: AnyRequest, use: (instance: MiddlewareObject) => unknown): unknown {
    return when(instanceOf(request, Class, resolve), (instance) => {
      if (isMiddlewareObject(instance) && (declared.handle === undefined || instance.handle !== undefined)) return use(instance)
      throw new InvalidMiddleware(quote(label), `was built as ${describe(instance)} that lacks its handle or terminate method. Check the class and the option 'resolve'.`)
    })
  }

  const terminate = toHook(label, (request, reply) => withInstance(request, (instance) => instance.terminate?.(request, reply, ...params)))

  const handle = (request: AnyRequest, reply: AnyReply, next: Next): unknown => withInstance(request, (instance) => {
    if (!hasHook && instance.terminate !== undefined) request.defer((context) => terminate(request, reply, context)).always()
    return instance.handle === undefined ? next() : instance.handle(request, reply, next, ...params)
  })

  return { ...resolved, layer: { ...resolved, handle }, terminate: hasHook ? terminate : undefined }
}

export function partsOf (resolved: Resolved, resolve: Resolve): Parts {
  const { middleware } = resolved
  if (isClass(middleware)) return partsOfClass(middleware, resolved, resolve)
  if (typeof middleware !== 'function') return partsOfObject(middleware, resolved)
  return partsOfObject({ handle: middleware as MiddlewareFunction, terminate: (middleware as MiddlewareObject).terminate }, resolved)
}
