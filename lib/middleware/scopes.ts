import type { FastifyInstance } from 'fastify'
import type { MiddlewareEntry, MiddlewareOptions, RouteFilter } from '../../types/middleware'
import { appOf, describeRoute, Scoped, type App, type RouteConfig } from '../add-on'
import { checkOption, toList } from '../support/validate'
import { entryOrListRule } from './options'
import { Registry, type ResolvedMiddleware } from './registry'

// What each Fastify scope has said about middleware, and which middleware a route gets from that.

/** One call of `useMiddleware` or `withoutMiddleware`. */
export interface FilteredList extends RouteFilter {
  readonly entries: readonly MiddlewareEntry[]
}

export type ListMethod = 'useMiddleware' | 'withoutMiddleware'

interface ScopeMiddleware extends Record<ListMethod, FilteredList[]> {
  readonly registrations: MiddlewareOptions[]
}

const defaultOptions = {
  hook: 'preValidation',
  disabled: false,
  resolve: (Class) => new Class()
} satisfies MiddlewareOptions

/** The options that an inner registration simply overrides. */
export type OverridableOptions = Required<Pick<MiddlewareOptions, keyof typeof defaultOptions>>

const scopeMiddleware = new Scoped<ScopeMiddleware>(() => ({
  registrations: [],
  useMiddleware: [],
  withoutMiddleware: []
}))

const scopesWithListsByApp = new WeakMap<App, Set<FastifyInstance>>()
const registries = new WeakMap<FastifyInstance, Registry>()

export function addRegistration (scope: FastifyInstance, options: MiddlewareOptions): void {
  scopeMiddleware.own(scope).registrations.push(options)
}

export function addList (scope: FastifyInstance, method: ListMethod, list: FilteredList): void {
  scopeMiddleware.own(scope)[method].push(list)
  scopesWithLists(appOf(scope)).add(scope)
}

/** The scopes that have called `useMiddleware` or `withoutMiddleware`. */
export function scopesWithLists (app: App): Set<FastifyInstance> {
  const scopes = scopesWithListsByApp.get(app) ?? new Set()
  scopesWithListsByApp.set(app, scopes)
  return scopes
}

/** The calls that the scope has made itself, without those of its parents. */
export function ownListsOf (scope: FastifyInstance, method: ListMethod): readonly FilteredList[] {
  return scopeMiddleware.own(scope)[method]
}

function registrationsOf (scope: FastifyInstance): MiddlewareOptions[] {
  return scopeMiddleware.chain(scope).flatMap(({ registrations }) => registrations)
}

/** Whether the plugin is registered in this scope or a parent. */
export function hasMiddlewarePlugin (scope: FastifyInstance): boolean {
  return registrationsOf(scope).length > 0
}

export function middlewareOptionsOf (scope: FastifyInstance): OverridableOptions {
  return Object.assign({}, defaultOptions, ...registrationsOf(scope))
}

/** The result is kept, so do not ask before all plugins have loaded. */
export function registryOf (scope: FastifyInstance): Registry {
  const registry = registries.get(scope) ?? new Registry(registrationsOf(scope))
  registries.set(scope, registry)
  return registry
}

function filterChooses ({ only, except }: RouteFilter, routeName: string | undefined): boolean {
  const isNamedIn = (names: RouteFilter['only']): boolean => toList(names).some((name) => name === routeName)
  return (only === undefined || isNamedIn(only)) && !isNamedIn(except)
}

export interface RouteMiddleware {
  readonly global: readonly ResolvedMiddleware[]
  readonly route: readonly ResolvedMiddleware[]
}

/** Which middleware a route gets, in order. Throws if a name is unknown. */
export function resolveRoute (scope: FastifyInstance, config: RouteConfig): RouteMiddleware {
  const registry = registryOf(scope)

  function fromScopes (method: ListMethod): ResolvedMiddleware[] {
    const lists = scopeMiddleware.chain(scope).flatMap((declared) => declared[method])
    return lists.flatMap((list) => {
      // The names are checked even if the list is not for this route.
      const expanded = registry.expand(list.entries, `${method}()`)
      return filterChooses(list, config.name) ? expanded : []
    })
  }

  function fromConfig (key: 'middleware' | 'withoutMiddleware'): ResolvedMiddleware[] {
    if (config[key] === undefined) return []
    const where = `config.${key} of ${describeRoute(config)}`
    checkOption(where, config[key], entryOrListRule)
    return registry.expand(toList(config[key]), where)
  }

  const listed = [...fromScopes('useMiddleware'), ...fromConfig('middleware')]
  const excluded = [...fromScopes('withoutMiddleware'), ...fromConfig('withoutMiddleware')]
  return { global: registry.global, route: registry.order(listed, excluded) }
}
