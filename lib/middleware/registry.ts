import type { Middleware, MiddlewareEdit, MiddlewareEntry, MiddlewareOptions } from '../../types/middleware'
import { InvalidOption } from '../support/errors'
import { quote, toList } from '../support/validate'
import { Cycle, UnknownMiddleware } from './errors'
import { HookMiddleware } from './from-hook'
import { PLUGIN } from './options'

/** A middleware with the parameters that it was listed with. */
export interface ResolvedMiddleware {
  readonly middleware: Middleware
  readonly params: readonly string[]
  /** For errors and logs. */
  readonly displayName: string
}

function parse (text: string): { name: string, params: string[] } {
  const colon = text.indexOf(':')
  if (colon === -1) return { name: text.trim(), params: [] }
  return { name: text.slice(0, colon).trim(), params: text.slice(colon + 1).split(',').map((param) => param.trim()) }
}

export function displayNameOf (entry: MiddlewareEntry): string {
  if (typeof entry === 'string') return entry.trim()
  if (entry instanceof HookMiddleware) return entry.hook.name.replace(/^bound /, '') || 'anonymous'
  return (typeof entry === 'function' ? entry.name : entry.constructor?.name) || 'anonymous'
}

export function isSame (a: { middleware: unknown, params: readonly string[] }, b: typeof a): boolean {
  return a.middleware === b.middleware && a.params.length === b.params.length && a.params.every((param, at) => param === b.params[at])
}

function unique (list: ResolvedMiddleware[]): ResolvedMiddleware[] {
  return list.filter((item, at) => list.findIndex((other) => isSame(item, other)) === at)
}

/** The names that one scope knows, and Laravel's rules for turning lists of them into an order. It knows nothing of Fastify. */
export class Registry {
  readonly #aliases = new Map<string, Middleware>()
  readonly #groups = new Map<string, readonly MiddlewareEntry[]>()
  readonly #priority: Middleware[]
  readonly global: ResolvedMiddleware[]

  /** Takes the options of each registration, outermost first. Throws if any name is unknown, used or not. */
  constructor (registrations: readonly MiddlewareOptions[]) {
    let use: readonly MiddlewareEntry[] = []
    let priority: readonly MiddlewareEntry[] = []
    for (const options of registrations) {
      for (const [name, middleware] of Object.entries(options.aliases ?? {})) this.#aliases.set(name, middleware)
      for (const [name, value] of Object.entries(options.groups ?? {})) this.#setGroup(name, value)
      // A child's list never replaces the global one: that would switch off the parent's authentication unasked.
      use = this.#edit(use, (Array.isArray(options.use) ? { append: options.use } : options.use ?? {}) as MiddlewareEdit, "option 'use'")
      priority = Array.isArray(options.priority)
        ? options.priority
        : this.#edit(priority, (options.priority ?? {}) as MiddlewareEdit, "option 'priority'")
    }

    for (const name of this.#groups.keys()) {
      if (this.#aliases.has(name)) throw new InvalidOption(`${PLUGIN}: ${quote(name)} names both an alias and a group. Rename one of them.`)
      this.expand([name], "option 'groups'")
    }
    this.global = unique(this.expand(use, "option 'use'"))
    this.#priority = this.expand(priority, "option 'priority'").map(({ middleware }) => middleware)
  }

  /** Whether `text` is a group, or an alias with or without parameters. */
  knows (text: string): boolean {
    return this.#groups.has(text.trim()) || this.#aliases.has(parse(text).name)
  }

  /** Replaces groups by their members and aliases by their middleware. `where` names the list in errors. */
  expand (list: readonly MiddlewareEntry[], where: string, path: readonly string[] = []): ResolvedMiddleware[] {
    return list.flatMap((entry) => {
      const displayName = displayNameOf(entry)
      if (typeof entry !== 'string') return { middleware: entry, params: [], displayName }

      const group = this.#groups.get(displayName)
      if (group !== undefined) {
        if (path.includes(displayName)) throw new Cycle([...path, displayName].map(quote).join(' > '))
        return this.expand(group, `group ${quote(displayName)}`, [...path, displayName])
      }

      const { name, params } = parse(entry)
      const middleware = this.#aliases.get(name)
      if (middleware !== undefined) return { middleware, params, displayName }
      const remedy = this.#groups.has(name) ? 'A group takes no parameters.' : 'Check the spelling, or add it to the aliases or groups of this scope.'
      throw new UnknownMiddleware(quote(displayName), where, remedy)
    })
  }

  /** A route's final list: without the excluded ones, sorted by priority, and with the first of any duplicates. */
  order (listed: readonly ResolvedMiddleware[], excluded: readonly ResolvedMiddleware[]): ResolvedMiddleware[] {
    const sorted: ResolvedMiddleware[] = []
    for (const item of listed) {
      if (excluded.some((other) => isSame(item, other))) continue
      // Laravel moves a middleware up to just before the first one that it outranks, and leaves all others in place.
      const rank = this.#rankOf(item)
      const before = rank === -1 ? -1 : sorted.findIndex((other) => this.#rankOf(other) > rank)
      sorted.splice(before === -1 ? sorted.length : before, 0, item)
    }
    return unique(sorted)
  }

  /** As in Laravel, a subclass ranks with its nearest ranked parent. */
  #rankOf ({ middleware }: ResolvedMiddleware): number {
    let rank = this.#priority.indexOf(middleware)
    while (rank === -1 && typeof middleware === 'function') {
      middleware = Object.getPrototypeOf(middleware)
      rank = this.#priority.indexOf(middleware)
    }
    return rank
  }

  #setGroup (name: string, value: readonly MiddlewareEntry[] | MiddlewareEdit): void {
    const inherited = this.#groups.get(name)
    if (Array.isArray(value)) this.#groups.set(name, value)
    else if (inherited !== undefined) this.#groups.set(name, this.#edit(inherited, value as MiddlewareEdit, `group ${quote(name)}`))
    else throw new UnknownMiddleware(quote(name), "option 'groups'", 'Only an inherited group can be edited. Give a list to define one.')
  }

  #edit (list: readonly MiddlewareEntry[], { replace = {}, remove, prepend, append }: MiddlewareEdit, where: string): MiddlewareEntry[] {
    const changes: Array<[MiddlewareEntry, MiddlewareEntry | undefined]> = [
      ...(replace instanceof Map ? replace : Object.entries(replace)),
      ...toList(remove).map((entry): [MiddlewareEntry, undefined] => [entry, undefined])
    ]
    let edited = list
    for (const [old, replacement] of changes) {
      const matches = (entry: MiddlewareEntry): boolean => isSame(this.#identify(entry), this.#identify(old))
      if (!edited.some(matches)) throw new UnknownMiddleware(quote(displayNameOf(old)), `the edit of ${where}`, 'Only what the list itself holds can be removed or replaced.')
      edited = edited.flatMap((entry) => matches(entry) ? toList(replacement) : [entry])
    }
    return [...toList(prepend), ...edited, ...toList(append)]
  }

  /** What an entry stands for, without expanding a group. */
  #identify (entry: MiddlewareEntry): { middleware: unknown, params: string[] } {
    if (typeof entry !== 'string') return { middleware: entry, params: [] }
    const { name, params } = parse(entry)
    return { middleware: this.#aliases.get(name) ?? name, params }
  }
}
