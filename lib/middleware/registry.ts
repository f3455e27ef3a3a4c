import type { Middleware, MiddlewareEdit, MiddlewareEntry, MiddlewareOptions } from '../../types/middleware'
import { InvalidOption } from '../support/errors'
import { quote, toList } from '../support/validate'
import { GroupCycle, UnknownMiddleware } from './errors'
import { HookMiddleware } from './from-hook'
import { isEntryList, PLUGIN, type ListOrEdit } from './options'

/** Leaves an inherited list as it is, where an empty list would replace it. */
const NO_EDIT: MiddlewareEdit = {}

/** What two entries must share to count as the same. */
interface Identity {
  /** The middleware or, for a group or an unknown name, that name. */
  readonly middleware: MiddlewareEntry
  readonly params: readonly string[]
}

/** A middleware with the parameters that it was listed with. */
export interface ResolvedMiddleware extends Identity {
  readonly middleware: Middleware
  /** What errors, logs and `listMiddleware` call it, such as `role:editor`. */
  readonly displayName: string
}

const UNRANKED = -1

/** Splits `role:editor,admin` into the name and its parameters. */
function parseEntry (text: string): { name: string, params: string[] } {
  const colon = text.indexOf(':')
  if (colon === -1) return { name: text.trim(), params: [] }
  const name = text.slice(0, colon).trim()
  const params = text.slice(colon + 1).split(',').map((param) => param.trim())
  return { name, params }
}

export function displayNameOf (entry: MiddlewareEntry): string {
  if (typeof entry === 'string') return entry.trim()
  if (entry instanceof HookMiddleware) return entry.hook.name.replace(/^bound /, '') || 'anonymous'
  if (typeof entry === 'function') return entry.name || 'anonymous'
  return entry.constructor?.name || 'anonymous'
}

function isSame (a: Identity, b: Identity): boolean {
  return a.middleware === b.middleware &&
    a.params.length === b.params.length &&
    a.params.every((param, index) => param === b.params[index])
}

/** Whether the list has that middleware with the same parameters. */
export function includesMiddleware (list: readonly Identity[], item: Identity): boolean {
  return list.some((other) => isSame(item, other))
}

function withoutDuplicates (list: readonly ResolvedMiddleware[]): ResolvedMiddleware[] {
  const kept: ResolvedMiddleware[] = []
  for (const item of list) {
    if (!includesMiddleware(kept, item)) kept.push(item)
  }
  return kept
}

/** The names that one scope knows, and Laravel's rules for turning lists of them into an order. */
export class Registry {
  /** The middleware of the option `use`, which runs on every route. */
  readonly global: readonly ResolvedMiddleware[]
  readonly #aliases = new Map<string, Middleware>()
  readonly #groups = new Map<string, readonly MiddlewareEntry[]>()
  readonly #priority: readonly Middleware[]

  /** Takes the options of each registration, outermost first. Throws if any name is unknown, used or not. */
  constructor (registrations: readonly MiddlewareOptions[]) {
    let allUsed: readonly MiddlewareEntry[] = []
    let ranked: readonly MiddlewareEntry[] = []
    for (const { aliases = {}, groups = {}, use = [], priority = NO_EDIT } of registrations) {
      for (const [name, middleware] of Object.entries(aliases)) this.#aliases.set(name, middleware)
      for (const [name, members] of Object.entries(groups)) this.#setGroup(name, members)
      // A child's list only adds to the global one. To replace it would switch off the parent's guards unasked.
      allUsed = isEntryList(use) ? [...allUsed, ...use] : this.#applyEdit(allUsed, use, "option 'use'")
      ranked = isEntryList(priority) ? priority : this.#applyEdit(ranked, priority, "option 'priority'")
    }

    this.#checkGroups()
    this.global = withoutDuplicates(this.expand(allUsed, "option 'use'"))
    this.#priority = this.expand(ranked, "option 'priority'").map(({ middleware }) => middleware)
  }

  /** Whether `text` is a group, or an alias with or without parameters. */
  knows (text: string): boolean {
    return this.#groups.has(text.trim()) || this.#aliases.has(parseEntry(text).name)
  }

  /** Replaces groups by their members and aliases by their middleware. `where` names the list in errors. */
  expand (list: readonly MiddlewareEntry[], where: string, outerGroups: readonly string[] = []): ResolvedMiddleware[] {
    return list.flatMap((entry) => {
      const displayName = displayNameOf(entry)
      if (typeof entry !== 'string') return { middleware: entry, params: [], displayName }
      if (this.#groups.has(displayName)) return this.#expandGroup(displayName, outerGroups)
      return this.#resolveAlias(displayName, where)
    })
  }

  /** A route's final list: without the excluded ones, sorted by priority, and with the first of any duplicates. */
  order (listed: readonly ResolvedMiddleware[], excluded: readonly ResolvedMiddleware[]): ResolvedMiddleware[] {
    const sorted: ResolvedMiddleware[] = []
    for (const item of listed) {
      if (!includesMiddleware(excluded, item)) sorted.splice(this.#placeFor(item, sorted), 0, item)
    }
    return withoutDuplicates(sorted)
  }

  #setGroup (name: string, members: ListOrEdit): void {
    if (isEntryList(members)) {
      this.#groups.set(name, members)
      return
    }

    const inherited = this.#groups.get(name)
    if (inherited === undefined) {
      const remedy = 'Only an inherited group can be edited. Give a list to define one.'
      throw new UnknownMiddleware(quote(name), "option 'groups'", remedy)
    }
    this.#groups.set(name, this.#applyEdit(inherited, members, `group ${quote(name)}`))
  }

  #checkGroups (): void {
    for (const name of this.#groups.keys()) {
      if (this.#aliases.has(name)) {
        throw new InvalidOption(`${PLUGIN}: ${quote(name)} names both an alias and a group. Rename one of them.`)
      }
      // This throws for an unknown member or a cycle.
      this.#expandGroup(name, [])
    }
  }

  #expandGroup (name: string, outerGroups: readonly string[]): ResolvedMiddleware[] {
    const path = [...outerGroups, name]
    if (outerGroups.includes(name)) throw new GroupCycle(path.map(quote).join(' > '))
    return this.expand(this.#groups.get(name)!, `group ${quote(name)}`, path)
  }

  #resolveAlias (text: string, where: string): ResolvedMiddleware {
    const { name, params } = parseEntry(text)
    const middleware = this.#aliases.get(name)
    if (middleware !== undefined) return { middleware, params, displayName: text }

    const remedy = this.#groups.has(name)
      ? 'A group takes no parameters.'
      : 'Check the spelling, or add it to the aliases or groups of this scope.'
    throw new UnknownMiddleware(quote(text), where, remedy)
  }

  /** Laravel moves a middleware up to just before the first one that it outranks, and leaves all others in place. */
  #placeFor (item: ResolvedMiddleware, sorted: readonly ResolvedMiddleware[]): number {
    const rank = this.#rankOf(item.middleware)
    if (rank === UNRANKED) return sorted.length
    const firstOutranked = sorted.findIndex((other) => this.#rankOf(other.middleware) > rank)
    return firstOutranked === -1 ? sorted.length : firstOutranked
  }

  /** As in Laravel, a subclass ranks with its nearest ranked parent. */
  #rankOf (middleware: Middleware): number {
    const rank = this.#priority.indexOf(middleware)
    if (rank !== UNRANKED || typeof middleware !== 'function') return rank
    return this.#rankOf(Object.getPrototypeOf(middleware))
  }

  #applyEdit (list: readonly MiddlewareEntry[], edit: MiddlewareEdit, where: string): MiddlewareEntry[] {
    const { replace = {}, remove, prepend, append } = edit
    const replacements = replace instanceof Map ? replace : Object.entries(replace)

    let edited = list
    for (const [old, replacement] of replacements) edited = this.#substitute(edited, old, [replacement], where)
    for (const old of toList(remove)) edited = this.#substitute(edited, old, [], where)
    return [...toList(prepend), ...edited, ...toList(append)]
  }

  /** Puts `substitutes` wherever the list has `old`. Throws if it has it nowhere. */
  #substitute (
    list: readonly MiddlewareEntry[],
    old: MiddlewareEntry,
    substitutes: MiddlewareEntry[],
    where: string
  ): MiddlewareEntry[] {
    const isOld = (entry: MiddlewareEntry): boolean => isSame(this.#identify(entry), this.#identify(old))
    if (!list.some(isOld)) {
      const remedy = 'Only what is in the list itself can be removed or replaced.'
      throw new UnknownMiddleware(quote(displayNameOf(old)), `the edit of ${where}`, remedy)
    }
    return list.flatMap((entry) => isOld(entry) ? substitutes : [entry])
  }

  /** What an entry stands for, without expanding a group. */
  #identify (entry: MiddlewareEntry): Identity {
    if (typeof entry !== 'string') return { middleware: entry, params: [] }
    const { name, params } = parseEntry(entry)
    return { middleware: this.#aliases.get(name) ?? name, params }
  }
}
