import type { RouteGenericInterface } from 'fastify'
import type * as types from '../../types/middleware'
import { fromHook } from './from-hook'
import { plugin } from './plugin'

// As in Fastify's own plugins, the module is the plugin, and also has it as its default and named export.
const fastifyMiddleware = Object.assign(plugin, { default: plugin, fastifyMiddleware: plugin, fromHook })

declare namespace fastifyMiddleware {
  export type Middleware = types.Middleware
  export type MiddlewareClass = types.MiddlewareClass
  export type MiddlewareEdit = types.MiddlewareEdit
  export type MiddlewareEntry = types.MiddlewareEntry
  export type MiddlewareFunction<RouteGeneric extends RouteGenericInterface = RouteGenericInterface> =
    types.MiddlewareFunction<RouteGeneric>
  export type MiddlewareList = types.MiddlewareList
  export type MiddlewareObject<RouteGeneric extends RouteGenericInterface = RouteGenericInterface> =
    types.MiddlewareObject<RouteGeneric>
  export type MiddlewareOptions = types.MiddlewareOptions
  export type MiddlewareResponse = types.MiddlewareResponse
  export type Next = types.Next
  export type RouteFilter = types.RouteFilter
}

export = fastifyMiddleware

// Node finds the named exports of a CommonJS module only in lines of this form.
module.exports.fastifyMiddleware = plugin
module.exports.fromHook = fromHook
