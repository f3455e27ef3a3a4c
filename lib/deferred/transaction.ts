import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'
import type { TransactionOptions } from '../../types/core'
import { isThenable, when } from '../support/async'
import { InvalidArgument } from '../support/errors'
import * as is from '../support/validate'
import { currentOwner, nextTransactionNumber, type Owner } from './owner'

/** The transactions that the running code is in, outermost first. */
const current = new AsyncLocalStorage<readonly Transaction[]>()

/** One call of `deferTransaction`. */
export class Transaction {
  readonly number = nextTransactionNumber()
  state: 'open' | 'succeeded' | 'failed' = 'open'
  /** It failed after its apparent owner had ended, with no work of that owner's. So it was begun by a task in a borrowed context. */
  failedAsOrphan = false
  #owner = currentOwner()
  #isUsed = false
  readonly around = this.#stillRelevant(current.getStore() ?? [])
  /** The async context in which it was entered. */
  readonly context = current.run(this.around, () => new AsyncResource('fastify-defer'))
  #end!: () => void
  /** A promise keeps the context in which it was made, so this one too must not be made in the unpruned one. */
  readonly ended = this.context.runInAsyncScope(() => new Promise<void>((resolve) => { this.#end = resolve }))

  /** Whether it has a say over the work of `owner`. If nobody is known to have begun it, the first to ask has. */
  claim (owner: Owner): boolean {
    this.#owner ??= owner
    const isOwn = this.#owner === owner || this.#owner.host === owner
    this.#isUsed ||= isOwn
    return isOwn
  }

  end (ok: boolean): void {
    this.state = ok ? 'succeeded' : 'failed'
    this.failedAsOrphan = !ok && !this.#isUsed && this.#owner?.hasEnded === true
    this.around.splice(0, Infinity, ...this.#stillRelevant(this.around))
    this.#end()
  }

  /** A poller that reschedules itself from inside would otherwise chain all its transactions together. */
  #stillRelevant (around: readonly Transaction[]): Transaction[] {
    const own = around.filter((other) => other.#owner === this.#owner)
    const failed = own.find(({ state }) => state === 'failed')
    return around.filter((other) => other.state === 'open' || other === own[0] || other === failed)
  }
}

/** The transactions in which a piece of work was deferred. */
export class Enclosure {
  readonly #own: Transaction[] = []
  readonly #foreign: Transaction[] = []

  /** Missing outside all transactions. */
  static of (owner: Owner): Enclosure | undefined {
    const transactions = owner.mayBeInTransaction ? current.getStore() : undefined
    if (transactions === undefined) return
    const enclosure = new Enclosure()
    for (const transaction of transactions) {
      if (transaction.number <= owner.since) continue
      if (transaction.claim(owner)) enclosure.#own.push(transaction)
      else if (transaction.state === 'open') enclosure.#foreign.push(transaction)
    }
    return enclosure
  }

  /** The async context for work that is deferred now. It leaves out the transactions, which will be over by then. */
  static contextOutside (enclosure: Enclosure | undefined): AsyncResource {
    return (enclosure && enclosure.#own[0]?.context) ?? new AsyncResource('fastify-defer')
  }

  get hasFailed (): boolean {
    return this.#own.some(({ state }) => state === 'failed') || this.#foreign.some(({ failedAsOrphan }) => failedAsOrphan)
  }

  get open (): Transaction | undefined {
    return this.#own.find(({ state }) => state === 'open')
  }
}

/** Runs `fn`. What is deferred or dispatched inside it counts only if it succeeds. */
export function deferTransaction<Result> (fn: () => PromiseLike<Result>, options?: TransactionOptions<Result>): Promise<Result>
export function deferTransaction<Result> (fn: () => Result, options?: TransactionOptions<Awaited<Result>>): Result
export function deferTransaction (fn: () => unknown, options?: TransactionOptions<unknown>): unknown {
  is.checkArgument('deferTransaction()', fn, is.func)
  const { succeeded = () => true } = is.checkOptions('deferTransaction()', options, { succeeded: is.func }, InvalidArgument)
  const transaction = new Transaction()

  const judge = (result: unknown): unknown => when(succeeded(result), (ok) => {
    transaction.end(ok)
    return result
  })
  function fail (error: unknown): never {
    transaction.end(false)
    throw error
  }

  try {
    const judged = current.run([...transaction.around, transaction], () => {
      const result = fn()
      // A query builder starts its work when it is awaited, and that too has to happen inside.
      return isThenable(result) ? Promise.resolve(result).then(judge) : judge(result)
    })
    return judged instanceof Promise ? judged.catch(fail) : judged
  } catch (error) {
    fail(error)
  }
}
