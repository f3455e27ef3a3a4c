import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'
import type { TransactionOptions } from '../../types/core'
import { isThenable, when } from '../support/async'
import { InvalidArgument } from '../support/errors'
import * as is from '../support/validate'

const current = new AsyncLocalStorage<Transaction>()
let begun = 0

/** One call of `deferTransaction`. */
export class Transaction {
  readonly number = ++begun
  readonly parent = current.getStore()
  /** The async context in which it was entered. */
  readonly context = new AsyncResource('fastify-defer')
  state: 'open' | 'succeeded' | 'failed' = 'open'
  #end!: () => void
  readonly ended = new Promise<void>((resolve) => { this.#end = resolve })

  end (ok: boolean): void {
    this.state = ok ? 'succeeded' : 'failed'
    this.#end()
  }
}

/** A request or command notes this as it starts. A transaction that began earlier is around it, and not its own. */
export function transactionsBegun (): number {
  return begun
}

/** The transactions that the running code is in, outermost first, of those that began after the first `since`. */
export function currentTransactions (since: number): readonly Transaction[] | undefined {
  if (begun <= since) return
  const found = []
  for (let inner = current.getStore(); inner !== undefined && inner.number > since; inner = inner.parent) found.unshift(inner)
  return found
}

/** The async context for work that is deferred now. It leaves out the transactions, which will be over by then. */
export function contextOutside (transactions: readonly Transaction[] | undefined): AsyncResource {
  return transactions?.[0]?.context ?? new AsyncResource('fastify-defer')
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
    const judged = current.run(transaction, () => {
      const result = fn()
      // A query builder starts its work when it is awaited, and that too has to happen inside.
      return isThenable(result) ? Promise.resolve(result).then(judge) : judge(result)
    })
    return judged instanceof Promise ? judged.catch(fail) : judged
  } catch (error) {
    fail(error)
  }
}
