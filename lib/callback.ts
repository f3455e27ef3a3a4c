import { AsyncResource } from 'node:async_hooks'
import type { CallbackOptions, DeferredFunction } from '../types/core'
import type { Task } from './call'
import type { DeferredCallbackCollection } from './collection'
import { InvalidArgument } from './errors'
import { callbackRules } from './options'
import * as is from './validate'

/** One piece of deferred work, as `defer` returns it. */
export class DeferredCallback {
  #name: string | undefined
  #always: boolean | undefined
  /** @internal */
  readonly task: Task
  /** @internal The collection in which it waits, until it starts or is removed. */
  collection: DeferredCallbackCollection | undefined
  /** @internal What the route or scope says. */
  alwaysByDefault = false

  constructor (fn: DeferredFunction, options?: CallbackOptions | string | null, always?: boolean) {
    if (typeof fn !== 'function') {
      const remedy = is.isThenable(fn) ? ' The work has already started: pass () => work(), not work().' : ''
      throw new InvalidArgument(`defer() takes a function, but got ${is.describe(fn)}.${remedy}`)
    }

    let timeout: number | undefined
    if (typeof options === 'string') {
      this.#name = options
    } else if (options !== undefined && options !== null) {
      const checked = is.checkOptions('The second argument of defer(), if not a name,', options, callbackRules, InvalidArgument)
      this.#name = checked.name ?? undefined
      this.#always = checked.always
      timeout = checked.timeout
    }
    if (always !== undefined) this.always(always)

    this.task = { fn, name: this.#name, timeout, detached: false, scope: new AsyncResource('fastify-defer') }
  }

  /** Whether it runs on failure too, by its own setting or by that of its route or scope. */
  get isAlways (): boolean {
    return this.#always ?? this.alwaysByDefault
  }

  get callbackName (): string | undefined {
    return this.#name
  }

  /** Makes it run on failure too or, with `false`, only on success. */
  always (flag = true): this {
    is.checkArgument('always', flag, is.boolean)
    this.#always = flag
    return this
  }

  /** Names it. Of several waiting callbacks with one name, only the last runs. */
  name (name: string): this {
    is.checkArgument('name()', name, is.string)
    this.collection?.unindex(this)
    this.#name = this.task.name = name
    this.collection?.index(this)
    return this
  }

  /** Stops it, unless it has started. */
  cancel (): void {
    this.collection?.skip(this)
  }
}
