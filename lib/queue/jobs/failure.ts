import { inspect, types } from 'node:util'
import { isObject } from '../../support/validate'

// A handler can throw anything: an error of any shape, a plain object, or nothing at all.
// Even reading such a value can throw. The exported functions never do.

/** What is kept of a failed attempt. Both texts are bounded, and fit for any store. */
export interface Failure {
  /** Why the attempt failed. It is never empty. */
  readonly reason: string
  /** The stack, followed by those of the causes. A value without a stack is represented by its reason. */
  readonly stack: string
}

const UNREADABLE = 'The job threw something that cannot be shown as text. Throw an Error.'

const MAX_REASON_LENGTH = 8_000

/** It applies to each error of a chain, so that a long message does not push the causes out. */
const MAX_STACK_LENGTH = 4_000

/** How many errors of a chain are shown, and how many items of a list. */
const MAX_PARTS = 8

/** How far a reason is looked for in nested values, which may refer to each other. */
const MAX_DEPTH = 3

/** What `String` makes of an object that has no text of its own. */
const DEFAULT_OBJECT_TEXT = /^\[object \w+\]$/

/** PostgreSQL refuses a NUL and half of a surrogate pair. */
const UNSTORABLE = /[\0\p{Surrogate}]/gu

/** The members of an error that are shown in a way of their own. */
const ERROR_MEMBERS = ['name', 'message', 'stack', 'cause', 'errors']

export function describeFailure (thrown: unknown): Failure {
  const stacks = chainOf(thrown).map((error) => toStorable(stackOf(error), MAX_STACK_LENGTH))
  return {
    reason: toStorable(reasonOf(thrown), MAX_REASON_LENGTH),
    stack: stacks.join('\nCaused by: ')
  }
}

/** An error with this name asks for no further attempts, as it does in BullMQ. */
export function isUnrecoverable (thrown: unknown): boolean {
  return memberOf(thrown, 'name') === 'UnrecoverableError'
}

/** A worker always reports an Error: the thrown one if its text can be stored, or else one with it as the cause. */
export function toReportedError (thrown: unknown): Error {
  let message = UNREADABLE
  try {
    const ownMessage = isObject(thrown) ? thrown.message : undefined
    message = String(ownMessage ?? thrown)
    if (thrown instanceof Error && isStorable(`${message}${thrown.stack}`)) return thrown
  } catch {
    // A getter or `toString` has thrown, so the message stays as far as it was read.
  }
  const error = new Error(toStorable(message, Infinity), { cause: thrown })
  return Object.assign(error, { name: memberOf(thrown, 'name') ?? 'Error' })
}

/** A member of a thrown value, or nothing if it cannot be read. */
export function memberOf (thrown: unknown, key: string): unknown {
  try {
    return isObject(thrown) ? thrown[key] : undefined
  } catch {
    return undefined
  }
}

function isStorable (text: string): boolean {
  return text.search(UNSTORABLE) === -1
}

function toStorable (text: string, maxLength: number): string {
  const bounded = text.length > maxLength ? `${text.slice(0, maxLength)}...` : text
  return bounded.replace(UNSTORABLE, '\ufffd')
}

function reasonOf (thrown: unknown): string {
  try {
    const text = textOf(thrown, 0)
    if (text !== '') return text
    return isObject(thrown) ? UNREADABLE : `The job threw ${inspect(thrown)}, which gives no reason. Throw an Error.`
  } catch {
    return UNREADABLE
  }
}

/** The most telling text of a value, which may be empty. */
function textOf (value: unknown, depth: number): string {
  if (value === undefined || value === null || depth > MAX_DEPTH) return ''
  if (!isObject(value)) return emptyIfMeaningless(String(value))
  if (Array.isArray(value)) {
    const items = value.slice(0, MAX_PARTS).map((item) => textOf(item, depth + 1))
    return joinTexts(items, ', ')
  }

  const message = textOf(value.message, depth + 1)
  if (message !== '') return message

  // A connection that all addresses refuse gives an AggregateError whose own message is empty.
  const inner = textOf(value.errors ?? value.cause, depth + 1)
  const fields = fieldsOf(value)
  const readName = (): string => textOf(value.name, depth + 1)
  if (types.isNativeError(value)) return joinTexts([readName(), inner || fields], ': ')
  return ownTextOf(value) || joinTexts([readName(), fields, inner], ': ')
}

function emptyIfMeaningless (text: string): string {
  return text.trim() === '' || DEFAULT_OBJECT_TEXT.test(text) ? '' : text
}

function joinTexts (texts: string[], separator: string): string {
  return texts.filter((text) => text !== '').join(separator)
}

/** The text of an object that has a `toString` of its own, such as a URL. */
function ownTextOf (value: object): string {
  return typeof value.toString === 'function' ? emptyIfMeaningless(String(value)) : ''
}

/** Nested objects stay closed, because an HTTP client's contain credentials, and apps show the reason to users. */
function fieldsOf (value: Record<string, unknown>): string {
  // The members of a fetch `Response` are getters of its class.
  const keys = value instanceof Response ? ['status', 'statusText'] : Object.keys(value)
  const shownKeys = keys.filter((key) => !ERROR_MEMBERS.includes(key))
  if (shownKeys.length === 0) return ''

  const fields = Object.fromEntries(shownKeys.map((key) => [key, memberOf(value, key)]))
  return inspect(fields, { depth: 0, breakLength: Infinity, customInspect: false })
}

/** The thrown value, then its causes and the errors that it aggregates, each once. */
function chainOf (thrown: unknown): unknown[] {
  const chain = new Set([thrown])
  // The loop also visits what it adds.
  for (const error of chain) {
    for (const cause of causesOf(error)) {
      if (cause !== undefined && cause !== null && chain.size < MAX_PARTS) chain.add(cause)
    }
  }
  return [...chain]
}

function causesOf (error: unknown): unknown[] {
  const errors = memberOf(error, 'errors')
  // `errors` may be anything, so it is read by index and never iterated.
  const aggregated = Array.from({ length: MAX_PARTS }, (_, index) => memberOf(errors, String(index)))
  return [memberOf(error, 'cause'), ...aggregated]
}

function stackOf (error: unknown): string {
  const stack = memberOf(error, 'stack')
  return typeof stack === 'string' && stack !== '' ? stack : reasonOf(error)
}
