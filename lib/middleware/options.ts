import type {
  MiddlewareClass, MiddlewareEdit, MiddlewareEntry, MiddlewareObject, MiddlewareOptions, RouteFilter
} from '../../types/middleware'
import * as is from '../support/validate'
import { HookMiddleware } from './from-hook'

export const PLUGIN = 'fastify-defer/middleware'

export type ListOrEdit = readonly MiddlewareEntry[] | MiddlewareEdit

export function isEntryList (value: ListOrEdit): value is readonly MiddlewareEntry[] {
  return Array.isArray(value)
}

/** Whether it has `handle`, `terminate` or both, and as functions. */
export function isMiddlewareObject (value: unknown): value is MiddlewareObject {
  const { handle, terminate }: { handle?: unknown, terminate?: unknown } = value ?? {}
  const methods = [handle, terminate].filter((method) => method !== undefined)
  return methods.length > 0 && methods.every(is.func.accepts)
}

export function isClass (value: unknown): value is MiddlewareClass {
  if (typeof value !== 'function') return false
  // A class that was compiled to a function shows only by the methods on its prototype.
  if (isMiddlewareObject(value.prototype)) return true
  // A class whose methods are fields shows only by its source.
  return /^class\b/.test(Function.prototype.toString.call(value))
}

const middlewareRule: is.Rule = {
  takes: 'a function, a class, an object with handle or terminate, or the result of fromHook()',
  accepts: (value) => typeof value === 'function' || value instanceof HookMiddleware || isMiddlewareObject(value)
}

const entryRule: is.Rule = {
  takes: `a name, ${middlewareRule.takes}`,
  accepts: (value) => typeof value === 'string' || middlewareRule.accepts(value)
}

const listRule: is.Rule = {
  takes: `a list in which each item is ${entryRule.takes}`,
  // The copy turns the holes of a sparse array, which `every` would pass over, into `undefined`.
  accepts: (value) => Array.isArray(value) && [...value].every(entryRule.accepts)
}

export const entryOrListRule: is.Rule = {
  takes: `${listRule.takes} (or one such item)`,
  accepts: (value) => entryRule.accepts(value) || listRule.accepts(value)
}

const listOrEditRule: is.Rule = {
  takes: `${listRule.takes}, or { prepend, append, remove, replace }`,
  accepts: (value) => listRule.accepts(value) || (is.isRecord(value) && !isMiddlewareObject(value))
}

const replacementsRule: is.Rule = {
  takes: 'an object or Map from the old entry to the new one',
  accepts (value) {
    if (value instanceof Map) return listRule.accepts([...value].flat())
    return is.isRecord(value) && listRule.accepts(Object.values(value))
  }
}

const nameRule: is.Rule = {
  takes: 'text with no colon and no space at either end',
  accepts: (value) => typeof value === 'string' && value !== '' && !value.includes(':') && value === value.trim()
}

const editRules: is.Rules<MiddlewareEdit> = {
  prepend: entryOrListRule,
  append: entryOrListRule,
  remove: entryOrListRule,
  replace: replacementsRule
}

export const filterRules: is.Rules<RouteFilter> = {
  only: is.oneOrMany(is.string),
  except: is.oneOrMany(is.string)
}

const optionRules: is.Rules<MiddlewareOptions> = {
  use: listOrEditRule,
  aliases: is.record,
  groups: is.record,
  priority: listOrEditRule,
  resolve: is.func,
  hook: is.oneOf('onRequest', 'preValidation', 'preHandler'),
  disabled: is.boolean
}

function checkIfEdit (subject: string, value: ListOrEdit = []): void {
  if (!isEntryList(value)) is.checkOptions(subject, value, editRules)
}

/** Checks the shape of the options. The names in them are checked when the app is ready. */
export function checkMiddlewareOptions (given: MiddlewareOptions): MiddlewareOptions {
  const options = is.checkPluginOptions(PLUGIN, given, optionRules)
  checkIfEdit(`${PLUGIN}: option 'use'`, options.use)
  checkIfEdit(`${PLUGIN}: option 'priority'`, options.priority)

  for (const [name, middleware] of Object.entries(options.aliases ?? {})) {
    is.checkOption(`${PLUGIN}: the name of an alias`, name, nameRule)
    is.checkOption(`${PLUGIN}: alias ${is.quote(name)}`, middleware, middlewareRule)
  }

  for (const [name, members] of Object.entries(options.groups ?? {})) {
    const subject = `${PLUGIN}: group ${is.quote(name)}`
    is.checkOption(`${PLUGIN}: the name of a group`, name, nameRule)
    is.checkOption(subject, members, listOrEditRule)
    checkIfEdit(subject, members)
  }
  return options
}
