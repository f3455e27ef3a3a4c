import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'
import type { TransactionOptions } from '../../types/core'
import { isThenable, when } from '../support/async'
import { InvalidArgument } from '../support/errors'
import * as is from '../support/validate'
import { currentUnitOfWork, nextTransactionNumber, type UnitOfWork } from './unit-of-work'

const current = new AsyncLocalStorage<readonly Transaction[]>()

/** The transactions that the running code is in, outermost first. */
export function currentTransactions (): readonly Transaction[] | undefined {
  return current.getStore()
}

/** One call of `deferTransaction`. */
export class Transaction {
  readonly number = nextTransactionNumber()
  /** The transactions that it was begun in, outermost first. */
  readonly outer: Transaction[]
  /** The async context just outside it. */
  readonly outerAsyncContext: AsyncResource
  readonly ended: Promise<void>

  #state: 'open' | 'succeeded' | 'failed' = 'open'
  /** The request or command whose code has begun it, if that is known. */
  #begunBy = currentUnitOfWork()
  #hasOwnWork = false
  #hasFailedAsOrphan = false
  #resolveEnded!: () => void

  constructor () {
    this.outer = this.#keepRelevant(current.getStore() ?? [])
    this.outerAsyncContext = current.run(this.outer, () => new AsyncResource('fastify-defer'))
    // A promise keeps the async context that it was made in. The present one still has all the outer transactions.
    this.ended = this.outerAsyncContext.runInAsyncScope(() => new Promise((resolve) => {
      this.#resolveEnded = resolve
    }))
  }

  get isOpen (): boolean {
    return this.#state === 'open'
  }

  get hasFailed (): boolean {
    return this.#state === 'failed'
  }

  /**
   * A pool can run request B's transaction in the async context of request A, so that it looks like A's.
   * If it fails after A has ended, and A has deferred nothing in it, we call it an orphan and take it to be B's.
   */
  get hasFailedAsOrphan (): boolean {
    return this.#hasFailedAsOrphan
  }

  /**
   * Returns whether it is a transaction of `unitOfWork`, which is deferring something inside it.
   * A transaction with no known beginner belongs to the first request that defers inside it.
   */
  claim (unitOfWork: UnitOfWork): boolean {
    this.#begunBy ??= unitOfWork
    const isOwn = this.#begunBy === unitOfWork || this.#begunBy.outermost === unitOfWork
    if (isOwn) this.#hasOwnWork = true
    return isOwn
  }

  end (ok: boolean): void {
    this.#state = ok ? 'succeeded' : 'failed'
    this.#hasFailedAsOrphan = !ok && !this.#hasOwnWork && this.#begunBy?.hasEnded === true
    // In place, because `outerAsyncContext` has this very list.
    this.outer.splice(0, Infinity, ...this.#keepRelevant(this.outer))
    this.#resolveEnded()
  }

  /**
   * Leaves out the outer transactions that can no longer matter. Without that, a poller that schedules its next round
   * from inside a transaction would keep all its rounds in memory.
   */
  #keepRelevant (outer: readonly Transaction[]): Transaction[] {
    const own = outer.filter((other) => other.#begunBy === this.#begunBy)
    const [outermostOwn] = own
    const failedOwn = own.find((other) => other.hasFailed)
    return outer.filter((other) => other.isOpen || other === outermostOwn || other === failedOwn)
  }
}

const optionRules: is.Rules<TransactionOptions<unknown>> = { succeeded: is.func }

/** Runs `fn`. What is deferred or dispatched inside it runs only if it succeeds. */
export function deferTransaction<Result> (
  fn: () => PromiseLike<Result>, options?: TransactionOptions<Result>
): Promise<Result>
export function deferTransaction<Result> (fn: () => Result, options?: TransactionOptions<Awaited<Result>>): Result
export function deferTransaction (fn: () => unknown, options?: TransactionOptions<unknown>): unknown {
  is.checkArgument('deferTransaction()', fn, is.func)
  const { succeeded = () => true } = is.checkOptions('deferTransaction()', options, optionRules, InvalidArgument)
  const transaction = new Transaction()

  function endByResult (result: unknown): unknown {
    return when(succeeded(result), (ok) => {
      transaction.end(ok)
      return result
    })
  }

  function endByError (error: unknown): never {
    transaction.end(false)
    throw error
  }

  function runInside (): unknown {
    const result = fn()
    // A query builder starts its work when it is awaited, and that too has to happen inside the transaction.
    return isThenable(result) ? Promise.resolve(result).then(endByResult) : endByResult(result)
  }

  try {
    const result = current.run([...transaction.outer, transaction], runInside)
    return result instanceof Promise ? result.catch(endByError) : result
  } catch (error) {
    endByError(error)
  }
}
