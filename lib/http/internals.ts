import { STATUS_CODES } from 'node:http'
import type { FastifyContextConfig, FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest } from '../../types/core'
import { noop } from '../support/async'
import { UnsupportedFastify } from '../support/errors'

// All that is private to Fastify or Node, or put in the place of something of theirs. There is no public way to
//   - reach every route: `onRoute` misses not-found handlers, and the routes after an un-awaited `register`
//   - see a handler end once its client has gone: the diagnostics channel for that changes how Fastify answers
//   - have an `onSend` hook, and still let `reply.send` throw at its caller
//   - keep a response from being changed while an `onSend` hook holds it
//
// Symbols are found by their description on live objects, because the app may use another copy of Fastify than ours.

type Private = Record<symbol, any>
export type Hook = (request: AnyRequest, reply: AnyReply, ...rest: any[]) => unknown
type HookName = 'onRequest' | 'preHandler' | 'preSerialization' | 'onSend' | 'onError' | 'onResponse'
export type ErrorHandler = (error: unknown, request: AnyRequest, reply: AnyReply) => unknown
type ErrorHandlers = { func?: ErrorHandler }

/** What Fastify knows of a route or not-found handler. */
export interface RouteContext extends Private, Record<HookName, Hook[] | null> {
  readonly server: FastifyInstance
  readonly config: FastifyContextConfig & { method?: string | string[], url?: string }
  handler: Hook
  /** The next one out is its prototype. */
  errorHandler: ErrorHandlers
}

const inside = (object: object): Private => object as Private

function find (symbols: Iterable<symbol>, description: string): symbol {
  for (const symbol of symbols) if (symbol.description === description) return symbol
  throw new UnsupportedFastify(`the symbol ${description}`)
}

const ownSymbol = (object: object, description: string): symbol => find(Object.getOwnPropertySymbols(object), description)

// Routes

let kContext = Symbol('not found yet')

export function contextOf (request: AnyRequest): RouteContext {
  if (inside(request)[kContext] === undefined) kContext = ownSymbol(request, 'fastify.context')
  return inside(request)[kContext]
}

/** The context to which `reply.callNotFound()` moves a request. Each route has one of its own, and a not-found handler none. */
export function fallbackOf (context: RouteContext): RouteContext | null {
  const symbols = [context, Object.getPrototypeOf(context)].flatMap(Object.getOwnPropertySymbols)
  return context[find(symbols, 'fastify.404ContextKey')]
}

/** Returns a function that, once the app is ready, lists all its routes and not-found handlers. */
export function collectContexts (root: FastifyInstance, onNotFoundOptions: (options: unknown) => void): () => RouteContext[] {
  const notFound = inside(root)[ownSymbol(root, 'fastify.404')]
  const contexts: RouteContext[] = []
  observe(notFound, 'setNotFoundHandler', onNotFoundOptions)
  observe(notFound, 'setContext', (_scope, context) => contexts.push(context))
  return () => [...contexts.splice(0), ...new Set<RouteContext>(notFound.router.routes.map(({ store }: { store: RouteContext }) => store))]
}

export function prependHook (context: RouteContext, name: HookName, hook: Hook): void {
  if (context[name]?.includes(hook) !== true) context[name] = [hook, ...context[name] ?? []]
}

/**
 * Fastify calls an `onSend` hook in a `try`, and so would catch what `reply.send` throws for a response that cannot
 * be written. This has `hook` called from the `then` of a result instead, which is outside that `try`.
 */
export function replaceOnSendHooks (context: RouteContext, hook: Hook): void {
  const unguarded: Hook = (request, reply, payload, done) => ({ then: () => hook.call(context.server, request, reply, payload, done) })
  context.onSend!.splice(0, Infinity, unguarded) // in place, because the fallback context shares the list
}

const originals = new WeakMap<Function, Function>()

/** Has a context's handler and error handlers called through wrappers. The chain of error handlers is shared, so it is copied. */
export function wrapHandlers (context: RouteContext, wrapHandler: (handler: Hook) => Hook, wrapErrorHandler: (handler: ErrorHandler) => ErrorHandler): void {
  function wrap<Fn extends Function> (fn: Fn, wrapper: (fn: Fn) => Fn): Fn {
    const original = (originals.get(fn) ?? fn) as Fn
    const wrapped = Object.defineProperty(wrapper(original), 'name', { value: original.name })
    originals.set(wrapped, original)
    return wrapped
  }
  const copy = (link: ErrorHandlers): ErrorHandlers => link.func === undefined
    ? link
    : Object.assign(Object.create(copy(Object.getPrototypeOf(link))), link, { func: wrap(link.func, wrapErrorHandler) })

  context.handler = wrap(context.handler, wrapHandler)
  context.errorHandler = copy(context.errorHandler)
}

// Observing

/** Tells `listener` of each call of one object's method, and then lets the call go on. */
export function observe<Method extends string> (target: Record<Method, (...args: any[]) => unknown>, method: Method, listener: (...args: any[]) => void): void {
  const original = target[method]
  // V8 puts a function literal that is assigned to a property in the old generation, where it would keep a request alive.
  const observed = function (this: unknown, ...args: unknown[]): unknown {
    listener(...args)
    return original.apply(this, args)
  }
  target[method] = observed
}

/**
 * Fastify's own `reply.then`, which `await reply` and `return reply` call. Before 5.12.9 it also settles when
 * the client leaves, which looks like a handler that returned nothing. `onCutShort` is told of that.
 */
export function awaitReply (reply: AnyReply, fulfilled: () => void, rejected: (error: Error) => void, onCutShort: () => void): void {
  Object.getPrototypeOf(reply).then.call(reply, () => {
    if (!reply.sent) {
      // Early versions would now send an empty 200 in the handler's name, unless this says that the client has gone.
      Reflect.set(reply.request.raw, 'aborted', true)
      onCutShort()
    }
    fulfilled()
  }, rejected)
}

const reasons = Array.from({ length: 600 }, (_, status) => STATUS_CODES[status])

/** The status that was written, which a later `reply.code()` does not change. */
export function writtenStatus (raw: AnyReply['raw']): number | undefined {
  const { _header: head, stream } = raw
  if (typeof head !== 'string') return stream?.sentHeaders?.[':status']
  // The reason phrase is set by the write alone, and comparing it is far cheaper than reading the head.
  return raw.statusMessage === reasons[raw.statusCode] ? raw.statusCode : Number(head.slice('HTTP/1.1 '.length, 'HTTP/1.1 200'.length))
}

// Replies

const replySymbols = ['headers', 'trailers', 'serializer', 'hasStatusCode', 'hijacked', 'isError', 'isRunningOnErrorHook', 'nextErrorHandler'] as const

/** `timer` is on the request, in the versions that have `handlerTimeout`. */
type Keys = Record<typeof replySymbols[number] | 'timer', symbol>

const knownKeys: Keys[] = []

/** Some symbols appear on a reply only once they are needed, so a blank reply is made to use them all. */
function discoverKeys (reply: AnyReply): Keys {
  const symbols = new Set(Object.getOwnPropertySymbols(reply))
  const request = new Proxy({ raw: {}, [ownSymbol(reply.request, 'fastify.context')]: { onError: [], errorHandler: { func: noop } } }, {
    get (target, key) {
      if (typeof key === 'symbol') symbols.add(key)
      return Reflect.get(target, key)
    }
  })
  const blank = Object.assign(Object.create(Object.getPrototypeOf(reply)), { raw: {}, request, [find(symbols, 'fastify.reply.headers')]: {} })
  blank.code(500).send(new Error()).hijack()
  for (const symbol of Object.getOwnPropertySymbols(blank)) symbols.add(symbol)

  const standIn = Symbol('fastify.request.timeoutTimer')
  const timer = find([...symbols, standIn], standIn.description!)
  return { timer, ...Object.fromEntries(replySymbols.map((name) => [name, find(symbols, `fastify.reply.${name}`)])) } as Keys
}

function keysOf (reply: object): Keys {
  for (const keys of knownKeys) if (inside(reply)[keys.headers] !== undefined) return keys
  knownKeys.push(discoverKeys(reply as AnyReply))
  return knownKeys.at(-1)!
}

/** Makes `statusWasSet` false until the next `reply.code()`. Fastify asks only whether its flag is truthy. */
export function watchStatus (reply: AnyReply): void {
  const { hasStatusCode } = keysOf(reply)
  if (inside(reply)[hasStatusCode]) inside(reply)[hasStatusCode] = 1
}

export function statusWasSet (reply: AnyReply): boolean {
  return inside(reply)[keysOf(reply).hasStatusCode] === true
}

/** Sends any value as an error. With `afresh`, the app's error handlers get it even if they have been used for this reply. */
export function sendError (reply: AnyReply, error: unknown, afresh: boolean): void {
  const keys = keysOf(reply)
  if (afresh) inside(reply)[keys.nextErrorHandler] = undefined
  inside(reply)[keys.hasStatusCode] = false // as for a handler's error, so that a redirect is a 302
  inside(reply)[keys.isError] = true
  reply.send(error)
}

function headersSent (): never {
  throw Object.assign(new Error('Cannot set headers after they are sent to the client'), { code: 'ERR_HTTP_HEADERS_SENT' })
}

function ignoreWrite (this: unknown): unknown {
  return this
}

const endedResponse = new Map<string | symbol, unknown>([
  ...['writableEnded', 'headersSent', 'finished'].map((key) => [key, true] as const),
  ...['write', 'end', 'flushHeaders'].map((key) => [key, ignoreWrite] as const),
  ...['writeHead', 'setHeader', 'setHeaders', 'appendHeader', 'removeHeader'].map((key) => [key, headersSent] as const)
])

const asEnded: ProxyHandler<any> = {
  get (raw, key) {
    const value = endedResponse.get(key)
    return value ?? (typeof raw[key] === 'function' ? raw[key].bind(raw) : raw[key])
  },
  set: (raw, key, value) => key === 'statusCode' || key === 'statusMessage' || Reflect.set(raw, key, value)
}

/** The members of a reply that make up its response, under the reply's own keys. */
export type ReplyState = Private & { raw: AnyReply['raw'] }

/** Takes the response out of a reply, which from now on looks and acts as if it had been sent. */
export function seal (sealed: AnyReply): ReplyState {
  const reply = sealed as AnyReply & Private
  const keys = keysOf(reply)
  const state = {
    raw: reply.raw,
    [keys.headers]: reply[keys.headers],
    [keys.trailers]: reply[keys.trailers],
    [keys.serializer]: reply[keys.serializer],
    [keys.hasStatusCode]: reply[keys.hasStatusCode],
    [keys.nextErrorHandler]: reply[keys.nextErrorHandler],
    [keys.hijacked]: false,
    [keys.isError]: false,
    [keys.isRunningOnErrorHook]: false,
    [keys.timer]: inside(reply.request)[keys.timer]
  }
  reply.raw = new Proxy(reply.raw, asEnded)
  const headers = reply[keys.headers] = { ...reply[keys.headers] }
  if (Array.isArray(headers['set-cookie'])) headers['set-cookie'] = [...headers['set-cookie']]
  reply[keys.trailers] &&= { ...reply[keys.trailers] }
  return state
}

/** Puts the response back, over whatever was done to the sealed reply. */
export function unseal (sealed: AnyReply, state: ReplyState): void {
  const reply = sealed as AnyReply & Private
  const keys = keysOf(state)
  reply.raw = state.raw
  reply[keys.headers] = state[keys.headers]
  reply[keys.trailers] = state[keys.trailers]
  reply[keys.serializer] = state[keys.serializer]
  reply[keys.hasStatusCode] = state[keys.hasStatusCode]
  reply[keys.nextErrorHandler] = state[keys.nextErrorHandler]
  reply[keys.hijacked] = state[keys.hijacked]
  reply[keys.isError] = false
  // A late `hijack()` clears the timer of `handlerTimeout`, and Fastify would then drop the response as stale.
  if (state[keys.timer] !== inside(reply.request)[keys.timer]) inside(reply.request)[keys.timer] = state[keys.timer]
}

/** For a response that has been unsealed but is not written yet. Sends are ignored for as long as `isUnderWay()`. */
export function ignoreSends (reply: AnyReply, isUnderWay: () => boolean): void {
  const { send } = reply
  const firstWins = function (this: AnyReply, payload?: any): AnyReply {
    if (!isUnderWay() || payload?.code === 'FST_ERR_HANDLER_TIMEOUT') return send.call(this, payload)
    inside(reply)[keysOf(reply).isError] = false
    return this
  }
  reply.send = firstWins
}

/** Only the headers of a response, for a view that may change nothing else. */
export function headersOnly (state: ReplyState): Private {
  const { headers } = keysOf(state)
  return { [headers]: state[headers] }
}

export function isHijacked (state: ReplyState): boolean {
  return state[keysOf(state).hijacked] === true
}

/** After `handlerTimeout`, Fastify keeps `send` closed while `onSend` hooks run. Whoever holds the response may replace it. */
export function reopenSend (state: ReplyState): void {
  state[keysOf(state).isRunningOnErrorHook] = false
}
