import type { FastifyInstance } from 'fastify'
import type { MiddlewareEntry } from '../../types/middleware'
import { describeRoute, warnAtBoot, warnOfConfig, type App, type RouteConfig, type RouteContext } from '../add-on'
import { isRecord, quote, toList } from '../support/validate'
import { HookMiddleware } from './from-hook'
import { planOfContext } from './plan'
import { displayNameOf, includesMiddleware } from './registry'
import { ownListsOf, registryOf, scopesWithLists } from './scopes'

// Middleware that is written down and guards nothing. Each case may be meant, so it gets a warning and no error.

const UNUSED = 'FST_DEFER_MIDDLEWARE_UNUSED'

/** `except` of useMiddleware is not among them: a misspelling there guards one route too many, which is noticed. */
const checkedFilters = [
  { method: 'useMiddleware', key: 'only' },
  { method: 'withoutMiddleware', key: 'only' },
  { method: 'withoutMiddleware', key: 'except' }
] as const

interface RouteMistake {
  readonly route: RouteConfig
  /** The rest of a sentence that begins with the route. */
  readonly problem: string
}

export function warnOfUnusedMiddleware (contexts: readonly RouteContext[], app: App): void {
  warnOfConfig(contexts, 'middlewares', 'FST_DEFER_MIDDLEWARE_MISSPELT', 'Write config.middleware.')

  const routesIn = groupByScope(contexts)
  const messages = [
    ...[...scopesWithLists(app)].flatMap((scope) => unmatchedNames(scope, routesIn(scope))),
    ...[...app.middlewareOptions].flatMap(([scope, option]) => ignoredByRegister(scope, option, routesIn(scope))),
    ...describeMistakes([
      ...contexts.flatMap(removedByScope),
      ...[...app.declaredRoutes].flatMap((route) => pluralBesideConfig(route, route)),
      ...app.notFoundOptions.flatMap((options) => pluralBesideConfig(options, {}))
    ])
  ]
  for (const message of new Set(messages)) warnAtBoot(UNUSED, message)
}

/** A filter has a name that no route of its scope has. */
function unmatchedNames (scope: FastifyInstance, routes: readonly RouteContext[]): string[] {
  const routeNames = new Set(routes.map(({ config }) => config.name))
  const messages = []
  for (const { method, key } of checkedFilters) {
    for (const list of ownListsOf(scope, method)) {
      const unmatched = toList(list[key]).filter((name) => !routeNames.has(name))
      messages.push(...unmatched.map((name) =>
        `${method}(${describeEntries(list.entries)}) in ${describeScope(scope)} has ${quote(name)} in '${key}', ` +
        'but no route there has that config.name. Correct the name, or give it to the route.'
      ))
    }
  }
  return messages
}

/** The options of `register` have `middleware`, as those of a route group do in Laravel. */
function ignoredByRegister (scope: FastifyInstance, option: unknown, routes: readonly RouteContext[]): string[] {
  const registry = registryOf(scope)
  // The plugin may read the option itself, and pass it on to its routes or to useMiddleware.
  if (Array.isArray(option) && routes.some(({ config }) => config.middleware === option)) return []
  const usedByScope = ownListsOf(scope, 'useMiddleware').flatMap(({ entries }) => entries)

  // Anything else is taken for an option of the plugin's own.
  function isOurs (entry: unknown): entry is MiddlewareEntry {
    return entry instanceof HookMiddleware || (typeof entry === 'string' && registry.knows(entry))
  }

  function isOnEveryRoute (entry: MiddlewareEntry): boolean {
    const members = registry.expand([entry], 'the options of register()')
    const lists = routes.map((route) => planOfContext(route).listed)
    return lists.length > 0 && lists.every((listed) => members.every((member) => includesMiddleware(listed, member)))
  }

  const ours = toList(option).filter(isOurs)
  const ignored = ours.filter((entry) => !usedByScope.includes(entry) && !isOnEveryRoute(entry))
  if (ignored.length === 0) return []
  return [
    `The options of register() for ${describeScope(scope)} have ${describeEntries(ignored)} in 'middleware', ` +
    'which Fastify ignores, so its routes are unguarded. Call useMiddleware() inside that plugin.'
  ]
}

/** A route lists middleware that `withoutMiddleware` of its scope takes off again. */
function removedByScope (context: RouteContext): RouteMistake[] {
  const { server, config } = context
  const { listed, error } = planOfContext(context)
  if (error !== undefined) return []

  const registry = registryOf(server)
  const where = describeRoute(config)
  const removedByRoute = registry.expand(toList(config.withoutMiddleware), where)

  // To take some members out of a group is what withoutMiddleware is for, so only an entry that is all gone counts.
  function isRemoved (entry: MiddlewareEntry): boolean {
    const wanted = registry.expand([entry], where).filter((member) => !includesMiddleware(removedByRoute, member))
    return wanted.length > 0 && !wanted.some((member) => includesMiddleware(listed, member))
  }

  const removed = toList(config.middleware).filter(isRemoved)
  if (removed.length === 0) return []
  const problem = `has ${describeEntries(removed)} in config.middleware, ` +
    'but withoutMiddleware() of its scope removes that, so it does not run. ' +
    "Name the route in that call's 'except', or move it to another scope."
  return [{ route: config, problem }]
}

function pluralBesideConfig (options: unknown, route: RouteConfig): RouteMistake[] {
  if (!isRecord(options) || options.middlewares === undefined) return []
  const problem = "has 'middlewares' beside 'config', where it has no effect, so the route is unguarded. " +
    `Write { config: { middleware: ... } }. If another plugin reads it, run Node with --disable-warning=${UNUSED}.`
  return [{ route, problem }]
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
  function messageFor ({ route, problem }: RouteMistake, method = route.method): string {
    const url = route.url?.replace(/(?<=.)\/$/, '')
    return `${describeRoute({ method, url })} ${problem}`
  }

  const onGetRoutes = mistakes.filter(({ route }) => toList(route.method).includes('GET'))
  const forHeadTwins = new Set(onGetRoutes.map((mistake) => messageFor(mistake, 'HEAD')))
  return mistakes.map((mistake) => messageFor(mistake)).filter((message) => !forHeadTwins.has(message))
}

function describeScope ({ prefix }: FastifyInstance): string {
  return prefix === '' ? 'a scope without a prefix' : `the scope ${quote(prefix)}`
}

function describeEntries (entries: readonly MiddlewareEntry[]): string {
  return entries.map((entry) => quote(displayNameOf(entry))).join(', ')
}
