import type { AsyncResource } from 'node:async_hooks'
import type * as types from '../../types/core'
import { isThenable } from '../support/async'
import { InvalidArgument } from '../support/errors'
import * as is from '../support/validate'
import { asyncContextOutside, EnclosingTransactions } from './enclosing-transactions'
import { sideBySide } from './side-by-side'
import type { Transaction } from './transaction'
import type { UnitOfWork } from './unit-of-work'

/**
 * The options of `defer`. A new one needs its type in `CallbackOptions`, a rule here, and a field in the class.
 * If it affects how the callback is called, as `timeout` does, run/task.ts passes it on to run/invocation.ts.
 */
const optionRules: is.Rules<types.CallbackOptions> = {
  name: { takes: 'a string or null', accepts: (value) => value === null || typeof value === 'string' },
  label: is.string,
  always: is.boolean,
  timeout: is.timeout
}

/**
 * - `new`: it is in no collection yet.
 * - `waiting`: it waits for its turn.
 * - `overdue`: its transaction has outlasted `timeout`, and the other callbacks have gone on without it.
 * - `taken`: it has started, or has been reported as lost.
 * - `skipped`: it was cancelled, or is not meant to run.
 * - `replaced`: a later callback with the same name runs in its place.
 */
export type CallbackState = 'new' | 'waiting' | 'overdue' | 'taken' | 'skipped' | 'replaced'

/** What the queue does for a job whose place a callback keeps. The queue also updates the stats for that job. */
export interface JobHooks {
  /** What a report says of it. */
  describe (): object
  /** Its turn has come. The callbacks after it do not wait for it. */
  start (): void
  /** It will not start after all. */
  onEnded? (how: 'skipped' | 'lost'): void
}

/** One piece of deferred work, and the rule for whether it is to run. */
export class DeferredCallback implements types.DeferredCallback {
  readonly fn: types.DeferredFunction
  /** Only if this callback keeps a job's place. */
  jobHooks: JobHooks | undefined
  /** Where this callback comes in the order of the `defer` calls. `CallbackList` sets it, counting from 1. */
  position = 0

  #state: CallbackState = 'new'
  #name: string | undefined
  #label: string | undefined
  #always: boolean | undefined
  #timeout: number | undefined

  #asyncContext!: AsyncResource
  #transactions: EnclosingTransactions | undefined
  #onChange!: (callback: DeferredCallback) => void

  constructor (work: types.DeferredWork, nameOrOptions?: types.CallbackOptions | string | null, always?: boolean) {
    this.fn = typeof work === 'function' ? work : sideBySide(checkList(work))

    if (typeof nameOrOptions === 'string') this.#name = nameOrOptions
    else if (nameOrOptions !== undefined && nameOrOptions !== null) this.#setOptions(nameOrOptions)
    if (always !== undefined) this.always(always)
  }

  #setOptions (given: types.CallbackOptions): void {
    const subject = 'The second argument of defer(), if not a name,'
    const options = is.checkOptions(subject, given, optionRules, InvalidArgument)
    this.#name = options.name ?? undefined
    this.#label = options.label
    this.#always = options.always
    this.#timeout = options.timeout
  }

  // What users see

  get isAlways (): boolean {
    return this.#always === true
  }

  get callbackName (): string | undefined {
    return this.#name
  }

  always (flag = true): this {
    is.checkArgument('always', flag, is.boolean)
    this.#always = flag
    return this
  }

  name (name: string): this {
    is.checkArgument('name()', name, is.string)
    this.#name = name
    if (this.#state === 'waiting') this.#onChange(this)
    return this
  }

  cancel (): void {
    if (this.#state !== 'waiting' && this.#state !== 'overdue') return
    this.#state = 'skipped'
    this.#onChange(this)
  }

  /** A handler such as `async (request) => request.defer(fn)` sends the callback to its client. */
  toJSON (): object {
    return {}
  }

  // What the plugin uses

  /**
   * The rule for callbacks and jobs. One should run if it is `always`, or if its request has succeeded and none of its
   * transactions has failed. `CallbackList` applies this, and also skips those that are cancelled or replaced by name.
   */
  shouldRun (hasRequestSucceeded: boolean): boolean {
    if (this.isAlways) return true
    return hasRequestSucceeded && this.#transactions?.hasFailed !== true
  }

  /** A transaction that has to end before this callback may start. */
  get openTransaction (): Transaction | undefined {
    return this.#transactions?.open
  }

  get state (): CallbackState {
    return this.#state
  }

  get timeout (): number | undefined {
    return this.#timeout
  }

  get reportedName (): string | undefined {
    return this.#name ?? this.#label
  }

  /** The async context of its `defer` call, in which it will run. */
  get asyncContext (): AsyncResource {
    return this.#asyncContext
  }

  /**
   * It is being added to a list, and notes the async context and the transactions of the code that adds it.
   * `onChange` is called when it gets a name, is skipped or is replaced.
   */
  onAdded (unitOfWork: UnitOfWork, alwaysByDefault: boolean, onChange: (callback: DeferredCallback) => void): void {
    this.#state = 'waiting'
    this.#always ??= alwaysByDefault
    this.#onChange = onChange
    this.#transactions = EnclosingTransactions.of(unitOfWork)
    this.#asyncContext = asyncContextOutside(this.#transactions)
  }

  markTaken (): void {
    this.#state = 'taken'
  }

  markOverdue (): void {
    this.#state = 'overdue'
  }

  markWaitingAgain (): void {
    this.#state = 'waiting'
  }

  markReplaced (): void {
    this.#state = 'replaced'
    this.#onChange(this)
  }
}

/** For a first argument of `defer` that is no function. Returns a copy if it is a list of functions, or else throws. */
function checkList (work: unknown): types.DeferredFunction[] {
  const isList = Array.isArray(work)
  const items = isList ? [...work] : [work]
  const position = items.findIndex((item) => typeof item !== 'function')
  if (position === -1) return items

  is.ignoreRejections(items)
  const refused = items[position]
  const where = isList ? ` at index ${position} of its list` : ''
  const remedy = isThenable(refused) ? ' The work has already started: pass () => work(), not work().' : ''
  throw new InvalidArgument(`defer() takes a function, but got ${is.describe(refused)}${where}.${remedy}`)
}
