import type { FastifyBaseLogger, FastifyReply, FastifyRequest, FastifySchema, RouteGenericInterface } from 'fastify'

/** A request of any server, for the places where the types cannot know whether it is HTTP/1.1 or HTTP/2. */
export type AnyRequest = FastifyRequest<RouteGenericInterface, any, any>
export type AnyReply = FastifyReply<RouteGenericInterface, any, any, any>

/** The instance is left open, so that the plugin also fits another copy of Fastify's types, such as that of NestJS. */
export type Plugin<Options> = (instance: any, options: Options) => Promise<void>

/** How a request or a command ended. */
export interface Outcome {
  /** Whether it succeeded. For a request that means a status below 400, unless `succeeded` says otherwise. */
  readonly ok: boolean
  /** The status that was sent, or would have been. `undefined` outside a request. */
  readonly statusCode: number | undefined
  /** The client was seen to leave before the response was complete. */
  readonly aborted: boolean
  /** What was thrown, if anything. */
  readonly error: unknown
}

export interface RequestOutcome extends Outcome {
  readonly statusCode: number
}

/** What a callback or terminate hook receives. */
export interface DeferContext<Result extends Outcome = Outcome> {
  /** Aborts when the callback times out or a shutdown gives up on it. */
  readonly signal: AbortSignal
  readonly log: FastifyBaseLogger
  readonly outcome: Result
}

export type DeferredFunction<Result extends Outcome = Outcome> = (context: DeferContext<Result>) => unknown

/** A function, or a list of functions that run side by side as one callback. */
export type DeferredWork<Result extends Outcome = Outcome> =
  | DeferredFunction<Result>
  | ReadonlyArray<DeferredFunction<Result>>

/** The options of one `defer` call. */
export interface CallbackOptions {
  /** Of several waiting callbacks with one name, only the last runs. */
  name?: string | null
  /** What reports and traces call the callback if it has no name. Unlike a name, it replaces nothing. */
  label?: string
  /** Run on failure too. Overrides the route and the scope. */
  always?: boolean
  /** Milliseconds that this callback may take; `0` is no limit. */
  timeout?: number
}

/** One piece of deferred work, as `defer` returns it. */
export interface DeferredCallback {
  /** Whether it runs on failure too, by its own setting or by that of its route or scope. */
  readonly isAlways: boolean
  readonly callbackName: string | undefined
  /** Makes it run on failure too or, with `false`, only on success. */
  always (flag?: boolean): this
  /** Names it. Of several waiting callbacks with one name, only the last runs. */
  name (name: string): this
  /** Stops it, unless it has started. */
  cancel (): void
}

/** The callbacks that wait to run, in order. */
export interface DeferredCallbackCollection extends Iterable<DeferredCallback> {
  /** The number of waiting callbacks. Those that share a name count as one. */
  readonly size: number
  add (fn: DeferredWork, options?: CallbackOptions): DeferredCallback
  add (fn: DeferredWork, name: string | null | undefined, always?: boolean): DeferredCallback
  /** Stops every waiting callback with this name. */
  forget (name: string): void
  first (): DeferredCallback | undefined
  /** Runs every callback, in order, and leaves the collection empty. Failures are reported, not thrown. */
  invoke (): Promise<void>
  /** Like `invoke`, but discards the callbacks that `predicate` turns down. */
  invokeWhen (predicate: (callback: DeferredCallback) => boolean): Promise<void>
}

export interface Defer<Result extends Outcome = Outcome> {
  /** Returns the collection of waiting callbacks. */
  (): DeferredCallbackCollection
  /** Runs `fn` after the response, if the request succeeded. */
  (fn: DeferredWork<Result>, options?: CallbackOptions): DeferredCallback
  (fn: DeferredWork<Result>, name: string | null | undefined, always?: boolean): DeferredCallback
}

// Taken from a method so that a hook may declare the narrower request type of its own route.
export type TerminateHook<Request = AnyRequest, Reply = AnyReply> = {
  hook (request: Request, reply: Reply, context: DeferContext<RequestOutcome>): unknown
}['hook']

export interface ErrorDetails<Request = AnyRequest> {
  /** The name of the callback, hook or job, or else the callback's label. */
  name: string | undefined
  request: Request
  /** Only for a job. Its `payload` is not enumerable, so logging these details does not show it. */
  job?: JobDetails
}

export interface JobDetails {
  readonly id: string
  readonly name: string
  readonly payload: unknown
  /** The attempt that began last, or 0 if none has. */
  readonly attempt: number
}

/** A route's `config.defer`. What it leaves out comes from the scope. */
export interface DeferRouteOptions {
  /**
   * Run callbacks on failure too.
   * @default false
   */
  always?: boolean
  /** Hooks that run after every request, in addition to the inherited ones. */
  terminate?: TerminateHook | readonly TerminateHook[]
  /**
   * Milliseconds that one callback or hook may take; `0` is no limit.
   * It also bounds the plugin's other waits: for an outcome after a hang-up, for a transaction, and for a layer.
   * @default 30_000
   */
  timeout?: number
  /**
   * Callbacks that one request may defer, nested ones included. Jobs do not count.
   * @default 1_000
   */
  maxCallbacks?: number
  /**
   * Run the work before the response is sent.
   * @default false
   */
  inline?: boolean
  /**
   * With `maxPending` reached, refuse new requests or serve them and drop their work.
   * @default 'reject'
   */
  overflow?: 'reject' | 'drop'
  /** Has the last word on `outcome.ok`. It is synchronous, and may be asked more than once for a request. */
  succeeded? (request: AnyRequest, reply: AnyReply, outcome: RequestOutcome): boolean
}

/** The options of the plugin. Those of one `defer` call are `CallbackOptions`. */
export interface DeferOptions extends DeferRouteOptions {
  /**
   * Told of all work that fails, times out, is dropped or is abandoned.
   * For work that no request made, `details.request` is missing.
   */
  onError? (error: unknown, details: ErrorDetails): unknown
  /**
   * Lets the exported `defer()` find the current request.
   * @default false
   */
  ambient?: boolean
  /** Hands the host a promise for a request's work, before the response ends. */
  waitUntil? (promise: Promise<void>): unknown
  /**
   * Requests whose work runs at once. Outermost registration only.
   * @default Infinity
   */
  concurrency?: number
  /**
   * Ended requests whose work may be unfinished. Outermost registration only.
   * @default 10_000
   */
  maxPending?: number
  /**
   * Milliseconds that `close()` waits for work; `0` does not wait. Outermost registration only.
   * @default 30_000
   */
  shutdownTimeout?: number
}

/** A pino logger, or anything else with its four common methods, such as `console`. */
export type Logger = Pick<FastifyBaseLogger, 'error' | 'warn' | 'info' | 'debug'>

export interface RunWithDeferOptions<Result> extends Pick<DeferRouteOptions, 'always' | 'timeout' | 'maxCallbacks'> {
  /** Judges the result. Without it, any result is a success. */
  succeeded? (result: Result): boolean
  /** Told of every failure and timeout. */
  onError? (error: unknown, details: ErrorDetails<undefined>): unknown
  /** Gets the failures, and is handed to the callbacks. */
  log?: Logger
}

export interface TransactionOptions<Result> {
  /** Judges the result. Without it, any result is a success. */
  succeeded? (result: Result): boolean
}

export interface DeferStats {
  /** Ended requests whose work is unfinished, the running ones included. */
  pending: number
  /** Requests whose work is running. */
  running: number
  completed: number
  failed: number
  timedOut: number
  /** Not meant to run: the request failed, or it was cancelled, forgotten or replaced by name. */
  skipped: number
  dropped: number
  abandoned: number
  /** Requests refused for overload. */
  rejected: number
}

declare module 'fastify' {
  interface FastifyRequest {
    defer: Defer<RequestOutcome>
    readonly deferred: DeferredCallbackCollection
  }

  interface FastifyInstance<RawServer, RawRequest, RawReply, Logger, TypeProvider> {
    /** Adds a hook that runs after every request of this scope and its children. */
    addTerminateHook (hook: TerminateHook<
      FastifyRequest<RouteGenericInterface, RawServer, RawRequest, FastifySchema, TypeProvider, unknown, Logger>,
      FastifyReply<RouteGenericInterface, RawServer, RawRequest, RawReply, unknown, FastifySchema, TypeProvider>
    >): this
    /** Resolves when no deferred work is left. */
    drainDeferred (): Promise<void>
    deferStats (): DeferStats
    /** `runWithDefer` with the app's logger, `onError`, limits and counters. A drain or shutdown waits for it. */
    runWithDefer<Result> (fn: () => Result, options?: RunWithDeferOptions<Awaited<Result>>): Promise<Awaited<Result>>
  }

  interface FastifyContextConfig {
    defer?: DeferRouteOptions
  }
}
