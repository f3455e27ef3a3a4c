import type { MiddlewareClass, MiddlewareEdit, MiddlewareObject, MiddlewareOptions, RouteFilter } from '../../types/middleware'
import * as is from '../support/validate'
import { HookMiddleware } from './from-hook'

/** Whether it has `handle`, `terminate` or both, and as functions. */
export function isMiddlewareObject (value: unknown): value is MiddlewareObject {
  const { handle, terminate } = Object(value)
  const methods = [handle, terminate].filter((method) => method !== undefined)
  return methods.length > 0 && methods.every(is.func.accepts)
}

/** The prototype gives away a class that was compiled to a function, the source one whose methods are fields. */
export function isClass (value: unknown): value is MiddlewareClass {
  return typeof value === 'function' && (isMiddlewareObject(value.prototype) || /^class\b/.test(Function.prototype.toString.call(value)))
}

const middleware: is.Rule = {
  takes: 'a function, a class, an object with handle or terminate, or the result of fromHook()',
  accepts: (value) => typeof value === 'function' || value instanceof HookMiddleware || isMiddlewareObject(value)
}

const entry: is.Rule = {
  takes: `a name, ${middleware.takes}`,
  accepts: (value) => typeof value === 'string' || middleware.accepts(value)
}

const array: is.Rule = {
  takes: `a list in which each item is ${entry.takes}`,
  accepts: (value) => Array.isArray(value) && [...value].every(entry.accepts)
}

export const list: is.Rule = {
  takes: `${array.takes} (or one such item)`,
  accepts: (value) => entry.accepts(value) || array.accepts(value)
}

const listOrEdit: is.Rule = {
  takes: `${array.takes}, or { prepend, append, remove, replace }`,
  accepts: (value) => array.accepts(value) || (is.isRecord(value) && !isMiddlewareObject(value))
}

const editRules: is.Rules<MiddlewareEdit> = {
  prepend: list,
  append: list,
  remove: list,
  replace: {
    takes: 'an object or Map from the old entry to the new one',
    accepts: (value) => value instanceof Map ? array.accepts([...value].flat()) : is.isRecord(value) && array.accepts(Object.values(value))
  }
}

export const filterRules: is.Rules<RouteFilter> = { only: is.oneOrMany(is.string), except: is.oneOrMany(is.string) }

const pluginRules: is.Rules<MiddlewareOptions> = {
  use: listOrEdit,
  aliases: is.record,
  groups: is.record,
  priority: listOrEdit,
  resolve: is.func,
  hook: is.oneOf('onRequest', 'preValidation', 'preHandler'),
  disabled: is.boolean
}

const name: is.Rule = {
  takes: 'text with no colon and no space at either end',
  accepts: (value) => value !== '' && !(value as string).includes(':') && value === (value as string).trim()
}

export const PLUGIN = 'fastify-defer/middleware'

export function checkMiddlewareOptions (given: MiddlewareOptions): MiddlewareOptions {
  const options = is.checkPluginOptions(PLUGIN, given, pluginRules)
  const checkEdit = (subject: string, value: unknown): unknown => Array.isArray(value) || is.checkOptions(subject, value as MiddlewareEdit, editRules)

  checkEdit(`${PLUGIN}: option 'use'`, options.use)
  checkEdit(`${PLUGIN}: option 'priority'`, options.priority)
  for (const [key, value] of Object.entries(options.aliases ?? {})) {
    is.checkOption(`${PLUGIN}: the name of an alias`, key, name)
    is.checkOption(`${PLUGIN}: alias ${is.quote(key)}`, value, middleware)
  }
  for (const [key, value] of Object.entries(options.groups ?? {})) {
    is.checkOption(`${PLUGIN}: the name of a group`, key, name)
    is.checkOption(`${PLUGIN}: group ${is.quote(key)}`, value, listOrEdit)
    checkEdit(`${PLUGIN}: group ${is.quote(key)}`, value)
  }
  return options
}
