import { inspect, types } from 'node:util'
import { isThenable, MAX_DELAY, noop } from './async'
import { InvalidArgument, InvalidOption } from './errors'

/** What an option or an argument accepts, and the words for saying so in an error. */
export interface Rule {
  /** Completes the sentence "... takes ". */
  readonly takes: string
  accepts (value: unknown): boolean
  /** Replaces `describe` for a value that must not be shown. */
  describe? (value: unknown): string
}

export type Rules<Options> = { readonly [Key in keyof Options]-?: Rule }

export const boolean: Rule = { takes: 'true or false', accepts: (value) => typeof value === 'boolean' }

export const func: Rule = { takes: 'a function', accepts: (value) => typeof value === 'function' }

export const string: Rule = { takes: 'a string', accepts: (value) => typeof value === 'string' }

export const record: Rule = { takes: 'a plain object', accepts: isRecord }

export const milliseconds: Rule = {
  takes: `a number of milliseconds from 0 to ${MAX_DELAY}`,
  accepts: (value) => typeof value === 'number' && value >= 0 && value <= MAX_DELAY
}

export const timeout: Rule = { ...milliseconds, takes: `${milliseconds.takes} (0 is no limit)` }

export const count: Rule = {
  takes: 'a whole number from 1 up',
  accepts: (value) => Number.isSafeInteger(value) && (value as number) >= 1
}

export const limit: Rule = {
  takes: `${count.takes}, or Infinity`,
  accepts: (value) => value === Infinity || count.accepts(value)
}

export const logger: Rule = {
  takes: 'a logger with error, warn, info and debug methods',
  accepts: (value) => isObject(value) && ['error', 'warn', 'info', 'debug'].every((level) => func.accepts(value[level]))
}

export function oneOf (...choices: string[]): Rule {
  return { takes: choices.map(quote).join(' or '), accepts: (value) => choices.includes(value as string) }
}

export function oneOrMany (rule: Rule): Rule {
  return { takes: `${rule.takes} or a list of them`, accepts: (value) => toList(value).every(rule.accepts) }
}

export function toList<Item> (value: Item | readonly Item[] | undefined): Item[] {
  if (value === undefined) return []
  return Array.isArray(value) ? [...value] : [value as Item]
}

/** Whether the value can have members of its own, as a function can too. */
export function isObject (value: unknown): value is Record<string, unknown> {
  return (typeof value === 'object' && value !== null) || typeof value === 'function'
}

export function isRecord (value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]'
}

/** Quotes and escapes a user's text for a message. */
export function quote (text: string): string {
  return inspect(text, { maxStringLength: 80, breakLength: Infinity })
}

/** Says what a value is, without showing the contents of objects. */
export function describe (value: unknown): string {
  if (typeof value === 'string') {
    const remedy = /^\d+$/.test(value) ? ' (convert it with Number())' : ''
    return `the string ${quote(value)}${remedy}`
  }
  if (typeof value === 'function') return 'a function'
  if (isThenable(value)) return 'a promise'
  if (Array.isArray(value)) {
    const kinds = new Set(Array.from(value, (item) => item === null ? 'null' : typeof item))
    return `a list of [${[...kinds].join(', ')}]`
  }
  return typeof value === 'object' && value !== null ? 'an object' : inspect(value)
}

/**
 * Nobody will await a promise that we refuse, so its rejection would end the process.
 * Other thenables are left alone, because a query builder starts its work when `then` is called.
 */
export function ignoreRejections (refused: unknown): void {
  for (const value of toList(refused)) {
    if (types.isPromise(value)) value.catch(noop)
  }
}

/** The message for a value that is refused. */
function complaint (subject: string, value: unknown, rule: Rule): string {
  ignoreRejections(value)
  return `${subject} takes ${rule.takes}, but got ${(rule.describe ?? describe)(value)}.`
}

export function checkArgument (subject: string, value: unknown, rule: Rule): void {
  if (!rule.accepts(value)) throw new InvalidArgument(complaint(subject, value, rule))
}

/** For a decorator that needs its `this`, which has to be the request or the app. */
export function checkThis (self: unknown, expected: 'request' | 'app', method: string): void {
  const object = self as { raw?: unknown, addHook?: unknown } | undefined
  const typicalMember = expected === 'request' ? object?.raw : object?.addHook
  if (typicalMember !== undefined) return
  throw new InvalidArgument(
    `${method}() was called without its ${expected}. ` +
    `Write ${expected}.${method}(...), and do not destructure it or pass it on unbound.`
  )
}

export function checkOption (subject: string, value: unknown, rule: Rule): void {
  if (!rule.accepts(value)) throw new InvalidOption(complaint(subject, value, rule))
}

/** Returns the options that are set. An `undefined` value counts as not set. */
export function checkOptions<Options extends object> (
  subject: string,
  options: Options | undefined,
  rules: Rules<Options>,
  Invalid: new (message: string) => Error = InvalidOption
): Options {
  const checked: Record<string, unknown> = {}
  if (options === undefined) return checked as Options
  if (!isRecord(options)) throw new Invalid(complaint(subject, options, { ...record, takes: 'an object of options' }))

  for (const [key, value] of Object.entries(options)) {
    if (!Object.hasOwn(rules, key)) {
      throw new Invalid(`${subject} has no option ${quote(key)}. Its options are ${Object.keys(rules).join(', ')}.`)
    }
    if (value === undefined) continue
    const rule = rules[key as keyof Options]
    if (!rule.accepts(value)) throw new Invalid(complaint(`${subject}: option ${quote(key)}`, value, rule))
    checked[key] = value
  }
  return checked as Options
}

/** Like `checkOptions`, but passes over the keys that belong to Fastify's `register`. */
export function checkPluginOptions<Options extends object> (
  subject: string,
  options: Options,
  rules: Rules<Options>
): Options {
  if (!isRecord(options)) return checkOptions(subject, options, rules)
  const { prefix, logLevel, logSerializers, ...own } = options
  return checkOptions(subject, own as Options, rules)
}
