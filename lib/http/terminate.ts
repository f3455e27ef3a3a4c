import { AsyncResource } from 'node:async_hooks'
import type { AnyReply, DeferContext, RequestOutcome, TerminateHook } from '../../types/core'
import type { Task } from '../call'
import type { Hooks } from '../work'

/** A route's terminate hooks, bound to one request. */
export class TerminateHooks implements Hooks {
  readonly #hooks: readonly TerminateHook[]
  readonly #reply: AnyReply
  #scope = new AsyncResource('fastify-defer')

  constructor (hooks: readonly TerminateHook[], reply: AnyReply) {
    this.#hooks = hooks
    this.#reply = reply
  }

  get length (): number {
    return this.#hooks.length
  }

  /** Has the hooks run in the current async context, which later request hooks may have added to. */
  captureContext (): void {
    this.#scope = new AsyncResource('fastify-defer')
  }

  taskAt (index: number): Task {
    const hook = this.#hooks[index]!
    const reply = this.#reply
    return {
      fn: (context) => hook.call(reply.server, reply.request, reply, context as DeferContext<RequestOutcome>),
      name: hook.name || undefined,
      timeout: undefined,
      detached: false,
      scope: this.#scope
    }
  }
}
