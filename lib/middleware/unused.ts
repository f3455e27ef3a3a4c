import type { FastifyInstance } from 'fastify'
import type { MiddlewareEntry } from '../../types/middleware'
import { appOf, describeRoute, warnAtBoot, type App, type RouteConfig, type RouteContext } from '../add-on'
import { isRecord, quote, toList } from '../support/validate'
import { HookMiddleware } from './from-hook'
import { scopeMiddleware, planOf, registryOf } from './plan'
import { isSame, displayNameOf, type ResolvedMiddleware } from './registry'

// Middleware that is written down and guards nothing. Each case may be meant, so it gets a warning and no error.

const CODE = 'FST_DEFER_MIDDLEWARE_UNUSED'

interface RouteMistake {
  readonly route: RouteConfig
  /** The rest of a sentence that begins with the route. */
  readonly problem: string
}

/** For each app, the scopes that have called `useMiddleware` or `withoutMiddleware`. */
const filteringScopes = new WeakMap<App, Set<FastifyInstance>>()

export function noteFilteringScope (scope: FastifyInstance): void {
  const app = appOf(scope)
  const scopes = filteringScopes.get(app) ?? new Set()
  filteringScopes.set(app, scopes.add(scope))
}

export function warnOfUnusedGuards (contexts: readonly RouteContext[], app: App): void {
  const routesIn = groupByScope(contexts)
  const messages = [
    ...[...filteringScopes.get(app) ?? []].flatMap((scope) => unmatchedNames(scope, routesIn(scope))),
    ...[...app.middlewareOptions].flatMap(([scope, option]) => ignoredByRegister(scope, option, routesIn(scope))),
    ...describeMistakes([
      ...contexts.flatMap(removedByScope),
      ...[...app.declaredRoutes].flatMap((route) => pluralBesideConfig(route, route)),
      ...app.notFoundOptions.flatMap((options) => pluralBesideConfig(options, {}))
    ])
  ]
  for (const message of new Set(messages)) warnAtBoot(CODE, message)
}

/** Returns a function that gives the routes of a scope and its children. A scope's prototype is its parent. */
function groupByScope (contexts: readonly RouteContext[]): (scope: FastifyInstance) => RouteContext[] {
  const groups = new Map<FastifyInstance, RouteContext[]>()
  for (const context of contexts) {
    for (let scope = context.server; scope !== null; scope = Object.getPrototypeOf(scope)) {
      if (!groups.has(scope)) groups.set(scope, [])
      groups.get(scope)!.push(context)
    }
  }
  return (scope) => groups.get(scope) ?? []
}

/** Fastify declares a route again for HEAD, and under a prefix with a trailing slash. Such twins share one message. */
function describeMistakes (mistakes: readonly RouteMistake[]): string[] {
  const messageFor = ({ route, problem }: RouteMistake, method = route.method): string =>
    `${describeRoute({ method, url: route.url?.replace(/(?<=.)\/$/, '') })} ${problem}`

  const gets = mistakes.filter(({ route }) => toList(route.method).includes('GET'))
  const ofTwins = new Set(gets.map((mistake) => messageFor(mistake, 'HEAD')))
  return mistakes.map((mistake) => messageFor(mistake)).filter((message) => !ofTwins.has(message))
}

function describeScope ({ prefix }: FastifyInstance): string {
  return prefix === '' ? 'a scope without a prefix' : `the scope ${quote(prefix)}`
}

function describeEntries (entries: readonly MiddlewareEntry[]): string {
  return entries.map((entry) => quote(displayNameOf(entry))).join(', ')
}

function includes (list: readonly ResolvedMiddleware[], item: ResolvedMiddleware): boolean {
  return list.some((other) => isSame(item, other))
}

function unmatchedNames (scope: FastifyInstance, routes: readonly RouteContext[]): string[] {
  const { used, excluded } = scopeMiddleware.own(scope)
  const names = new Set(routes.map(({ config }) => config.name))
  // A misspelt `except` of useMiddleware guards one route too many, which does not go unnoticed.
  const filters = [
    { method: 'useMiddleware', calls: used, key: 'only' },
    { method: 'withoutMiddleware', calls: excluded, key: 'only' },
    { method: 'withoutMiddleware', calls: excluded, key: 'except' }
  ] as const

  const messages = []
  for (const { method, calls, key } of filters) {
    for (const call of calls) {
      for (const name of toList(call[key])) {
        if (names.has(name)) continue
        messages.push(`${method}(${describeEntries(call.entries)}) in ${describeScope(scope)} has ${quote(name)} ` +
          `in '${key}', but no route there has that config.name. Correct the name, or give it to the route.`)
      }
    }
  }
  return messages
}

function removedByScope (context: RouteContext): RouteMistake[] {
  const { server, config } = context
  const { listed, error } = planOf(context)
  if (error !== undefined) return []

  const expand = (entries: MiddlewareEntry[]): ResolvedMiddleware[] => registryOf(server).expand(entries, describeRoute(config))
  const removedByRoute = expand(toList(config.withoutMiddleware))

  // To take some members out of a group is what withoutMiddleware is for, so only an entry that is gone entirely counts.
  function isRemoved (entry: MiddlewareEntry): boolean {
    const wanted = expand([entry]).filter((member) => !includes(removedByRoute, member))
    return wanted.length > 0 && !wanted.some((member) => includes(listed, member))
  }

  const removed = toList(config.middleware).filter(isRemoved)
  if (removed.length === 0) return []
  const problem = `has ${describeEntries(removed)} in config.middleware, but ` +
    'withoutMiddleware() of its scope removes that, so it does not run. ' +
    "Name the route in that call's 'except', or move it to another scope."
  return [{ route: config, problem }]
}

function ignoredByRegister (scope: FastifyInstance, option: unknown, routes: readonly RouteContext[]): string[] {
  const registry = registryOf(scope)
  // Anything else is taken for an option of the plugin's own.
  const isOurs = (entry: unknown): entry is MiddlewareEntry =>
    entry instanceof HookMiddleware || (typeof entry === 'string' && registry.knows(entry))

  // The plugin may read the option itself, and pass it on to useMiddleware or to its routes.
  if (Array.isArray(option) && routes.some(({ config }) => config.middleware === option)) return []
  const used = scopeMiddleware.own(scope).used.flatMap(({ entries }) => entries)

  function isInEffect (entry: MiddlewareEntry): boolean {
    if (used.includes(entry)) return true
    const members = registry.expand([entry], 'the options of register()')
    const isGuarded = (route: RouteContext): boolean => members.every((member) => includes(planOf(route).listed, member))
    return routes.length > 0 && routes.every(isGuarded)
  }

  const ignored = toList(option).filter(isOurs).filter((entry) => !isInEffect(entry))
  if (ignored.length === 0) return []
  return [`The options of register() for ${describeScope(scope)} have ${describeEntries(ignored)} in 'middleware', ` +
    'which Fastify ignores, so its routes are unguarded. Call useMiddleware() inside that plugin.']
}

function pluralBesideConfig (options: unknown, route: RouteConfig): RouteMistake[] {
  if (!isRecord(options) || options.middlewares === undefined) return []
  const problem = "has 'middlewares' beside 'config', where it has no effect, so the route is unguarded. " +
    `Write { config: { middleware: ... } }. If another plugin reads it, run Node with --disable-warning=${CODE}.`
  return [{ route, problem }]
}
