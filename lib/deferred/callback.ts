import type { AsyncResource } from 'node:async_hooks'
import type * as types from '../../types/core'
import { isThenable } from '../support/async'
import { InvalidArgument } from '../support/errors'
import * as is from '../support/validate'
import type { Owner } from './owner'
import { sideBySide } from './side-by-side'
import { Enclosure, type Transaction } from './transaction'

const rules: is.Rules<types.CallbackOptions> = {
  name: { takes: 'a string or null', accepts: (value) => value === null || typeof value === 'string' },
  label: is.string,
  always: is.boolean,
  timeout: is.timeout
}

/** Throws unless `work` is a list of functions. */
function fromList (work: unknown): types.DeferredFunction {
  const isList = Array.isArray(work)
  const items = isList ? [...work] : [work]
  const position = items.findIndex((item) => typeof item !== 'function')
  if (position === -1) return sideBySide(items)

  is.ignoreRejections(items)
  const refused = items[position]
  const where = isList ? ` at index ${position} of its list` : ''
  const remedy = isThenable(refused) ? ' The work has already started: pass () => work(), not work().' : ''
  throw new InvalidArgument(`defer() takes a function, but got ${is.describe(refused)}${where}.${remedy}`)
}

/** Stands behind a callback that only holds a job's place in the list. It accounts for the job by itself. */
export interface Delegate {
  /** What a report calls it. */
  label (): object
  /** Its turn has come. Those after it do not wait. */
  start (): void
  /** It will not start after all. */
  onEnded? (how: 'skipped' | 'lost'): void
}

/** Where a callback waits. */
export interface CallbackHolder {
  onSkipped (callback: DeferredCallback): void
  indexName (callback: DeferredCallback): void
}

/** One piece of deferred work, and the rule for whether it is to run. */
export class DeferredCallback implements types.DeferredCallback {
  readonly fn: types.DeferredFunction
  readonly timeout: number | undefined
  delegate: Delegate | undefined
  /** `overdue`: the others have stopped waiting for its transaction. `taken`: it is about to start, or to be reported as lost. */
  state: 'new' | 'waiting' | 'overdue' | 'taken' | 'skipped' = 'new'
  context!: AsyncResource
  #holder!: CallbackHolder
  #name: string | undefined
  #label: string | undefined
  #always: boolean | undefined
  #enclosure: Enclosure | undefined

  constructor (work: types.DeferredWork, options?: types.CallbackOptions | string | null, always?: boolean) {
    this.fn = typeof work === 'function' ? work : fromList(work)

    if (typeof options === 'string') {
      this.#name = options
    } else if (options !== undefined && options !== null) {
      const checked = is.checkOptions('The second argument of defer(), if not a name,', options, rules, InvalidArgument)
      this.#name = checked.name ?? undefined
      this.#label = checked.label
      this.#always = checked.always
      this.timeout = checked.timeout
    }
    if (always !== undefined) this.always(always)
  }

  get isAlways (): boolean {
    return this.#always === true
  }

  get callbackName (): string | undefined {
    return this.#name
  }

  get reportedName (): string | undefined {
    return this.#name ?? this.#label
  }

  always (flag = true): this {
    is.checkArgument('always', flag, is.boolean)
    this.#always = flag
    return this
  }

  name (name: string): this {
    is.checkArgument('name()', name, is.string)
    this.#name = name
    if (this.state === 'waiting') this.#holder.indexName(this)
    return this
  }

  cancel (): void {
    if (this.state !== 'waiting' && this.state !== 'overdue') return
    this.state = 'skipped'
    this.#holder.onSkipped(this)
  }

  /** A handler such as `async (request) => request.defer(fn)` sends the callback to its client. */
  toJSON (): object {
    return {}
  }

  /** Ties it to a collection, and to the async context and the transactions of the code that is running. */
  join (holder: CallbackHolder, alwaysByDefault: boolean, owner: Owner): void {
    this.state = 'waiting'
    this.#holder = holder
    this.#always ??= alwaysByDefault
    this.#enclosure = Enclosure.of(owner)
    this.context = Enclosure.contextOutside(this.#enclosure)
  }

  /** The one rule, for callbacks and jobs: work counts if it is `always`, or if its request and all its transactions succeed. */
  counts (ok: boolean): boolean {
    return this.isAlways || (ok && this.#enclosure?.hasFailed !== true)
  }

  /** A transaction that has to end before it may start. */
  get openTransaction (): Transaction | undefined {
    return this.#enclosure?.open
  }
}
