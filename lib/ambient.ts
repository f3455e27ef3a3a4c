import { AsyncLocalStorage } from 'node:async_hooks'
import type { FastifyInstance } from 'fastify'
import type { AnyRequest, Defer, DeferredWork } from '../types/core'
import { currentRequest, keepRequestsInContext } from './request-context'
import { RequestState } from './request/state'
import { stateOf } from './request/track'
import { DeferredCallbackCollection } from './run/collection'
import type { Runner } from './run/runner'
import { declarations } from './scope/declarations'
import { ContextLost, NoScope } from './support/errors'

// How the bare `defer()` and `dispatch()` find the request or command that they were called in.

interface CurrentCommand {
  readonly runner: Runner
  readonly collection: DeferredCallbackCollection
  /** The request in which the command was called, if any. */
  readonly outerRequest: AnyRequest | undefined
}

const currentCommand = new AsyncLocalStorage<CurrentCommand>()

let openScopesWithAmbient = 0

/** Defers work to the end of the current request or `runWithDefer`, from any module. */
export const defer = function defer (work?: DeferredWork, nameOrOptions?: string, always?: boolean) {
  const collection = currentRequestOrCommand()?.collection
  if (collection === undefined) throw noScopeError('defer', 'runWithDefer()')
  return arguments.length === 0 ? collection : collection.add(work!, nameOrOptions, always)
} as Defer

export function currentRunner (): Runner | undefined {
  const current = currentRequestOrCommand()
  return current instanceof RequestState ? current.ensureRunner() : current?.runner
}

/** A command can run inside a request, and can inject a request of its own. The innermost of them counts. */
function currentRequestOrCommand (): RequestState | CurrentCommand | undefined {
  const request = currentRequest()
  const command = currentCommand.getStore()
  const isRequestInnermost = request !== undefined && request !== command?.outerRequest
  return isRequestInnermost ? stateOf(request) : command
}

export function runAsCurrentCommand<Result> (runner: Runner, fn: () => Result): Result {
  const collection = new DeferredCallbackCollection(runner)
  return currentCommand.run({ runner, collection, outerRequest: currentRequest() }, fn)
}

/** The error for a call of the bare `defer()` or `dispatch()` that has found no request or command. */
export function noScopeError (method: 'defer' | 'dispatch', remedyOutsideRequests: string): Error {
  if (openScopesWithAmbient > 0) return new ContextLost(method, method)
  return new NoScope(`${method}()`, remedyOutsideRequests)
}

export async function enableAmbient (fastify: FastifyInstance): Promise<void> {
  const isEnabledAlready = declarations.chain(fastify).some(({ options }) => options.ambient)
  if (isEnabledAlready) return

  await keepRequestsInContext(fastify)
  openScopesWithAmbient++
  fastify.addHook('onClose', async () => { openScopesWithAmbient-- })
}
