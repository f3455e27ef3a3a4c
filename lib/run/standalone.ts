import { Collection } from '../deferred/collection'
import { Owner } from '../deferred/owner'
import { stderr } from '../support/logger'
import { defaults } from '../support/options'
import { Run } from './run'
import { Scheduler } from './scheduler'

/** The exported class. One that is made by hand belongs to no request, so it runs only when it is invoked. */
export class DeferredCallbackCollection extends Collection {
  constructor () {
    const run = new Run(new Scheduler(), { ...defaults, maxCallbacks: Infinity }, { log: stderr, owner: new Owner(undefined, Infinity) })
    super(run)
    run.callbacks = this
  }

  /** A request's collection is one too. */
  static override [Symbol.hasInstance] (value: unknown): boolean {
    return this === DeferredCallbackCollection ? value instanceof Collection : super[Symbol.hasInstance](value)
  }
}
