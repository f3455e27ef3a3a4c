import { AsyncLocalStorage } from 'node:async_hooks'
import type { RequestContext } from '@fastify/request-context'
import type { FastifyBaseLogger } from 'fastify'
import type { AnyRequest, Defer, DeferredFunction, RunWithDeferOptions } from '../types/core'
import type { DeferredCallbackCollection } from './collection'
import { InvalidArgument, NoScope } from './errors'
import { stderr } from './logger'
import { commandRules, defaults } from './options'
import { Runner } from './runner'
import * as is from './validate'
import { Work } from './work'

const kRequest = Symbol('fastify-defer.request')

type Store = { [kRequest]?: AnyRequest } | undefined

/** The app may use another copy of @fastify/request-context than ours, with a storage of its own. */
const requestContexts: RequestContext[] = []

/** The innermost `runWithDefer`, and the request that was current when it began. */
const commands = new AsyncLocalStorage<{ callbacks: DeferredCallbackCollection, request: AnyRequest | undefined }>()

/** Makes `request` the one that `defer()` finds in the current request context. */
export function bindRequest (request: AnyRequest): void {
  const { requestContext } = request
  if (!requestContexts.includes(requestContext)) requestContexts.push(requestContext)
  const store = requestContext.getStore() as Store
  // A store that is already bound may be that of an outer request, which injected this one.
  if (store !== undefined) store[kRequest] ??= request
}

function currentRequest (): AnyRequest | undefined {
  for (const requestContext of requestContexts) {
    const request = (requestContext.getStore() as Store)?.[kRequest]
    if (request !== undefined) return request
  }
}

function currentCollection (): DeferredCallbackCollection {
  const request = currentRequest()
  const command = commands.getStore()
  if (request !== undefined && request !== command?.request) return request.deferred
  if (command === undefined) throw new NoScope()
  return command.callbacks
}

/** Defers work to the end of the current request or `runWithDefer`, from any module. */
export const defer = function defer (fn?: DeferredFunction, name?: string, always?: boolean) {
  const callbacks = currentCollection()
  return arguments.length === 0 ? callbacks : callbacks.add(fn!, name, always)
} as Defer

export type CommandSettings<Result = unknown> = Omit<RunWithDeferOptions<Result>, 'log'>

/** `runWithDefer` with checked options. When `shutdown` aborts, the callbacks are abandoned. */
export async function runCommand<Result> (fn: () => Result, settings: CommandSettings<Awaited<Result>>, log: FastifyBaseLogger, shutdown?: AbortSignal): Promise<Awaited<Result>> {
  const work = new Work(new Runner(), { ...defaults, ...settings }, { log })
  const abandon = (): void => work.runner.close()
  shutdown?.addEventListener('abort', abandon)

  async function finish (ok: boolean, error?: unknown): Promise<void> {
    work.conclude({ ok, statusCode: undefined, aborted: false, error })
    await work.finished()
    shutdown?.removeEventListener('abort', abandon)
  }

  try {
    const result = await commands.run({ callbacks: work.callbacks, request: currentRequest() }, fn)
    await finish(settings.succeeded === undefined || Boolean(await settings.succeeded(result)))
    return result
  } catch (error) {
    await finish(false, error)
    throw error
  }
}

/** Awaits `fn`, runs what it deferred, then returns its result or rethrows its error. */
export async function runWithDefer<Result> (fn: () => Result, options?: RunWithDeferOptions<Awaited<Result>>): Promise<Awaited<Result>> {
  is.checkArgument('runWithDefer()', fn, is.func)
  const { log = stderr, ...settings } = is.checkOptions('runWithDefer()', options, commandRules, InvalidArgument)
  return runCommand(fn, settings, log as FastifyBaseLogger)
}
