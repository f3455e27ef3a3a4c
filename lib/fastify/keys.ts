import type { FastifyInstance } from 'fastify'
import { noop } from '../support/async'
import { UnsupportedFastify } from '../support/errors'

// Finds Fastify's private symbols as the plugin loads. It goes by their descriptions on the app's own objects,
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

/** An object as seen through its private symbols, which have no types. */
export type Private = Record<symbol, any>

export function inside (object: object): Private {
  return object as Private
}

/** One entry for each copy of Fastify in the process. */
const knownKeys: Keys[] = []

/** Fails the boot unless the app's Fastify has `member`. */
export function requireMember (app: FastifyInstance, isThere: unknown, member: string): asserts isThere {
  if (!isThere) throw new UnsupportedFastify(app.version, member)
}

function symbolsOf (object: object | null | undefined): symbol[] {
  if (object === null || object === undefined) return []
  return [...Object.getOwnPropertySymbols(object), ...symbolsOf(Object.getPrototypeOf(object))]
}

/** Some symbols appear on a reply or its request only once they are needed, so this makes a blank reply need them. */
function symbolsOfUsedReply (Reply: any, kContext: symbol): symbol[] {
  const readFromRequest: symbol[] = []
  const blankRequest = { raw: {}, [kContext]: { onError: [], errorHandler: { func: noop } } }
  const request = new Proxy(blankRequest, {
    get (target, key) {
      if (typeof key === 'symbol') readFromRequest.push(key)
      // `hijack()` looks at the timer only for a request that has a signal.
      const isSignal = typeof key === 'symbol' && key.description === 'fastify.request.signal'
      return isSignal ? new AbortController() : Reflect.get(target, key)
    }
  })

  const reply = new Reply({}, request)
  reply.code(500).send(new Error()).hijack()
  return [...symbolsOf(reply), ...readFromRequest]
}

/** Finds every symbol that an app can come to need, or fails its boot. */
export function findKeys (root: FastifyInstance): Keys {
  const symbols = symbolsOf(root)

  function find (description: string): symbol {
    const symbol = symbols.find((candidate) => candidate.description === description)
    requireMember(root, symbol, `the symbol ${description}`)
    return symbol
  }

  const Reply = inside(root)[find('fastify.Reply')]
  symbols.push(...symbolsOf(Reply?.prototype))

  const kContext = find(descriptions.context)
  try {
    symbols.push(...symbolsOfUsedReply(Reply, kContext))
  } catch {
    requireMember(root, false, 'the known way from reply.send() to the error handler')
  }

  // A version without `handlerTimeout` has no timer, so any symbol will do.
  if (!('handlerTimeout' in root.initialConfig)) symbols.push(Symbol(descriptions.timer))

  const entries = Object.entries(descriptions).map(([name, description]) => [name, find(description)])
  const keys: Keys = Object.fromEntries(entries)
  const isNewCopy = !knownKeys.some((known) => known.context === kContext)
  if (isNewCopy) knownKeys.push(keys)
  return keys
}

/** The keys of the copy of Fastify that made `object`. The copy is recognised by a `member` that the object has. */
export function keysOf (object: object, member: 'context' | 'fallback' | 'headers'): Keys {
  if (knownKeys.length === 1) return knownKeys[0]!
  return knownKeys.find((keys) => keys[member] in object)!
}
