import type { FastifyInstance } from 'fastify'
import { noop } from '../support/async'
import { UnsupportedFastify } from '../support/errors'

// This folder holds all that is private to Fastify or Node. There is no public way to
//   - reach every route: `onRoute` misses not-found handlers, and the routes after an un-awaited `register`
//   - see a handler end once its client has gone: the diagnostics channel for that changes how Fastify answers
//   - have an `onSend` hook, and still let `reply.send` throw at its caller
//   - keep a response from being changed while an `onSend` hook holds it
//
// This file finds Fastify's symbols as the plugin loads. It goes by their descriptions on the app's own objects,
// because the app may use another copy of Fastify than the one that we could import.

const descriptions = {
  context: 'fastify.context',
  notFound: 'fastify.404',
  fallback: 'fastify.404ContextKey',
  headers: 'fastify.reply.headers',
  trailers: 'fastify.reply.trailers',
  serializer: 'fastify.reply.serializer',
  hasStatusCode: 'fastify.reply.hasStatusCode',
  hijacked: 'fastify.reply.hijacked',
  isError: 'fastify.reply.isError',
  isRunningOnErrorHook: 'fastify.reply.isRunningOnErrorHook',
  nextErrorHandler: 'fastify.reply.nextErrorHandler',
  timer: 'fastify.request.timeoutTimer'
}

export type Keys = Readonly<Record<keyof typeof descriptions, symbol>>
export type Private = Record<symbol, any>

export const inside = (object: object): Private => object as Private

/** One entry for each copy of Fastify in the process. */
const known: Keys[] = []

export function expect (app: FastifyInstance, isThere: unknown, member: string): asserts isThere {
  if (!isThere) throw new UnsupportedFastify(app.version, member)
}

function symbolsOf (object: object | null): symbol[] {
  return object === null ? [] : [...Object.getOwnPropertySymbols(object), ...symbolsOf(Object.getPrototypeOf(object))]
}

/** Some symbols appear on a reply or its request only once they are needed, so a blank reply is made to need them all. */
function symbolsOfReply (Reply: any, kContext: symbol): symbol[] {
  const read: symbol[] = []
  const request = new Proxy({ raw: {}, [kContext]: { onError: [], errorHandler: { func: noop } } }, {
    get (target, key) {
      if (typeof key !== 'symbol') return Reflect.get(target, key)
      read.push(key)
      // `hijack()` clears the timer only for a request that has a signal.
      return key.description === 'fastify.request.signal' ? new AbortController() : Reflect.get(target, key)
    }
  })
  return [...symbolsOf(new Reply({}, request).code(500).send(new Error()).hijack()), ...read]
}

/** Finds every symbol that an app can come to need, or fails its boot. */
export function findKeys (root: FastifyInstance): Keys {
  const symbols = symbolsOf(root)
  function find (description: string): symbol {
    const symbol = symbols.find((candidate) => candidate.description === description)
    expect(root, symbol, `the symbol ${description}`)
    return symbol
  }

  const Reply = inside(root)[find('fastify.Reply')]
  symbols.push(...symbolsOf(Object(Reply).prototype ?? null))
  const kContext = find(descriptions.context)
  try {
    symbols.push(...symbolsOfReply(Reply, kContext))
  } catch {
    expect(root, false, 'the known way from reply.send() to the error handler')
  }
  // Only the versions with `handlerTimeout` have its timer.
  if (!('handlerTimeout' in root.initialConfig)) symbols.push(Symbol(descriptions.timer))

  const keys = Object.fromEntries(Object.entries(descriptions).map(([name, description]) => [name, find(description)])) as Keys
  if (!known.some(({ context }) => context === kContext)) known.push(keys)
  return keys
}

/** The keys of the copy of Fastify that made `object`, which has the member `name`. */
export function keysOf (object: object, name: 'context' | 'fallback' | 'headers'): Keys {
  return known.length === 1 ? known[0]! : known.find((keys) => keys[name] in object)!
}
