import { AsyncResource } from 'node:async_hooks'
import { currentTransactions, type Transaction } from './transaction'
import type { UnitOfWork } from './unit-of-work'

/** The transactions in which a callback was deferred. */
export class EnclosingTransactions {
  /** Those of the callback's own request or command, outermost first. */
  readonly #own: Transaction[] = []
  /** Those that seem to be another request's. They matter only if that turns out to be wrong. */
  readonly #foreign: Transaction[] = []

  /** The transactions of the running code. There is no object if it is in none. */
  static of (unitOfWork: UnitOfWork): EnclosingTransactions | undefined {
    const transactions = unitOfWork.mayBeInTransaction ? currentTransactions() : undefined
    if (transactions === undefined) return

    const enclosing = new EnclosingTransactions()
    for (const transaction of transactions) {
      if (transaction.number <= unitOfWork.transactionsBefore) continue
      if (transaction.claim(unitOfWork)) enclosing.#own.push(transaction)
      else if (transaction.isOpen) enclosing.#foreign.push(transaction)
    }
    return enclosing
  }

  get hasFailed (): boolean {
    return this.#own.some(({ hasFailed }) => hasFailed) ||
      this.#foreign.some(({ hasFailedAsOrphan }) => hasFailedAsOrphan)
  }

  get open (): Transaction | undefined {
    return this.#own.find(({ isOpen }) => isOpen)
  }

  get outerAsyncContext (): AsyncResource | undefined {
    return this.#own[0]?.outerAsyncContext
  }
}

/** The async context for work that is deferred now. It leaves out the transactions, which will be over by then. */
export function asyncContextOutside (transactions: EnclosingTransactions | undefined): AsyncResource {
  return transactions?.outerAsyncContext ?? new AsyncResource('fastify-defer')
}
