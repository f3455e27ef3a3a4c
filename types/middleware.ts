import type { Readable } from 'node:stream'
import type { FastifyInstance, FastifyReply, FastifyRequest, RouteGenericInterface } from 'fastify'
import type { AnyRequest } from './core'

type RequestOf<RouteGeneric extends RouteGenericInterface> = FastifyRequest<RouteGeneric, any, any>
type ReplyOf<RouteGeneric extends RouteGenericInterface> = FastifyReply<RouteGeneric, any, any, any>

/** The response of the inner layers, before it is sent. Its status and headers are on `reply`. */
export interface MiddlewareResponse {
  /** The serialized body. Assign to it to replace it. */
  payload: string | Buffer | Readable | ReadableStream | Response | null | undefined
  /** What an inner layer or the handler threw, if this response is the error handler's. */
  readonly error: unknown
}

/**
 * Runs the inner layers and the handler. It does not reject when they throw.
 * An error, a string, or an object with a `status` or `statusCode` from 400 up refuses the request instead.
 */
export type Next = (refusal?: unknown) => Promise<MiddlewareResponse>

/** `RouteGeneric` is Fastify's own, as in `MiddlewareObject<{ Params: { id: string } }>`. */
export interface MiddlewareObject<RouteGeneric extends RouteGenericInterface = RouteGenericInterface> {
  /** Calls `next()` to let the request through, and may then change the response. */
  handle? (request: RequestOf<RouteGeneric>, reply: ReplyOf<RouteGeneric>, next: Next, ...params: string[]): unknown
  /** Runs after the response, as a terminate hook, even if `handle` was not reached. */
  terminate? (request: RequestOf<RouteGeneric>, reply: ReplyOf<RouteGeneric>, ...params: string[]): unknown
}

export type MiddlewareFunction<RouteGeneric extends RouteGenericInterface = RouteGenericInterface> =
  NonNullable<MiddlewareObject<RouteGeneric>['handle']>

// This is the type of a method, because TypeScript then accepts a hook that declares narrower types for its parameters.
export type HookFunction<RouteGeneric extends RouteGenericInterface = RouteGenericInterface> = {
  hook (
    this: FastifyInstance<any, any, any>,
    request: RequestOf<RouteGeneric>,
    reply: ReplyOf<RouteGeneric>,
    done: (error?: any) => void,
    ...params: string[]
  ): unknown
}['hook']

/** What `fromHook` returns. */
export interface HookMiddleware {
  readonly [Symbol.toStringTag]: 'HookMiddleware'
}

/** Gets one instance per request, shared by `handle` and `terminate`. */
export type MiddlewareClass = new (...dependencies: any[]) => MiddlewareObject

export type Middleware = MiddlewareFunction | MiddlewareObject | MiddlewareClass | HookMiddleware

/** A middleware, a group's name, or an alias with optional parameters such as `'role:editor,admin'`. */
export type MiddlewareEntry = string | Middleware

export type MiddlewareList = MiddlewareEntry | readonly MiddlewareEntry[]

/** Changes an inherited list for one scope, in the order replace, remove, prepend, append. */
export interface MiddlewareEdit {
  replace?: Readonly<Record<string, MiddlewareEntry>> | ReadonlyMap<MiddlewareEntry, MiddlewareEntry>
  remove?: MiddlewareList
  prepend?: MiddlewareList
  append?: MiddlewareList
}

export interface MiddlewareOptions {
  /** Global middleware, which runs first on every route. A list adds to the inherited ones. */
  use?: readonly MiddlewareEntry[] | MiddlewareEdit
  /** Names for middleware, which lists can use with parameters, as in `'role:editor'`. */
  aliases?: Readonly<Record<string, Middleware>>
  /** A list defines a group, or redefines it for this scope. */
  groups?: Readonly<Record<string, readonly MiddlewareEntry[] | MiddlewareEdit>>
  /** The relative order of these middleware, however a route lists them. A list overrides the inherited one. */
  priority?: readonly MiddlewareEntry[] | MiddlewareEdit
  /**
   * Builds a class's instance for a request.
   * @default (Class) => new Class()
   */
  resolve? (Class: MiddlewareClass, request: AnyRequest): MiddlewareObject | PromiseLike<MiddlewareObject>
  /**
   * Where in Fastify's lifecycle `handle` runs.
   * @default 'preValidation'
   */
  hook?: 'onRequest' | 'preValidation' | 'preHandler'
  /**
   * Skips all middleware, for tests.
   * @default false
   */
  disabled?: boolean
}

/** Chooses routes by their `config.name`. */
export interface RouteFilter {
  only?: string | readonly string[]
  except?: string | readonly string[]
}

/** One method of one route, or a not-found handler, whose `method` is `'*'` and whose `url` ends in `/*`. */
export interface ListedRoute {
  method: string
  url: string
  /** The names of its middleware in the order in which they run, such as `['auth', 'role:editor']`. */
  middleware: string[]
}

declare module 'fastify' {
  interface FastifyInstance {
    /** Adds middleware to the routes of this scope and its children. */
    useMiddleware (list: MiddlewareList, filter?: RouteFilter): this
    /** Takes middleware, other than global ones, off the routes of this scope and its children. */
    withoutMiddleware (list: MiddlewareList, filter?: RouteFilter): this
    /** All the routes of a ready app, each with its middleware. */
    listMiddleware (): ListedRoute[]
  }

  interface FastifyContextConfig {
    /** What `only` and `except` of `useMiddleware` and `withoutMiddleware` match. */
    name?: string
    middleware?: MiddlewareList
    withoutMiddleware?: MiddlewareList
  }
}
