import type * as types from '../../types/core'
import { DeferredCallback } from '../deferred/callback'
import type { Predicate } from '../deferred/callback-list'
import { UnitOfWork } from '../deferred/unit-of-work'
import { InvalidArgument } from '../support/errors'
import { stderr } from '../support/logger'
import { defaults } from '../support/options'
import * as is from '../support/validate'
import { Runner } from './runner'
import { Scheduler } from './scheduler'

/** A collection that a user makes belongs to no request. It gets no outcome, and so runs only when it is invoked. */
function standaloneRunner (): Runner {
  const source = { log: stderr, unitOfWork: UnitOfWork.outsideTransactions() }
  return new Runner(new Scheduler(), { ...defaults, maxCallbacks: Infinity }, source)
}

/** The callbacks of a request or command, as its code sees them. This is `request.deferred`. */
export class DeferredCallbackCollection implements types.DeferredCallbackCollection {
  readonly #runner: Runner

  constructor (runner?: Runner) {
    this.#runner = runner instanceof Runner ? runner : standaloneRunner()
  }

  get size (): number {
    return this.#runner.callbacks.toArray().length
  }

  add (
    work: types.DeferredWork, nameOrOptions?: types.CallbackOptions | string | null, always?: boolean
  ): DeferredCallback {
    const callback = new DeferredCallback(work, nameOrOptions, always)
    this.#runner.addCallback(callback)
    return callback
  }

  forget (name: string): void {
    is.checkArgument('forget()', name, is.string)
    this.#runner.callbacks.forget(name)
  }

  first (): DeferredCallback | undefined {
    return this.#runner.callbacks.toArray()[0]
  }

  * [Symbol.iterator] (): Iterator<DeferredCallback> {
    yield * this.#runner.callbacks.toArray()
  }

  invoke (): Promise<void> {
    return this.invokeWhen(() => true)
  }

  invokeWhen (predicate: Predicate): Promise<void> {
    is.checkArgument('invokeWhen()', predicate, is.func)
    return this.#runner.invokeNow((callback) => {
      const answer: unknown = predicate(callback)
      if (typeof answer !== 'function') return Boolean(answer)
      throw new InvalidArgument(
        'The predicate of invokeWhen() returned a function, which would let every callback run. ' +
        'Read callback.isAlways; callback.always is the method that sets it.'
      )
    })
  }
}
