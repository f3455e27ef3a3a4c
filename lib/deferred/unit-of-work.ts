import { AsyncLocalStorage } from 'node:async_hooks'

// A pool or a queue can run one request's task in the async context of another request's transaction.
// To tell them apart, a transaction notes whose code has begun it. This file knows whose code is running.

const current = new AsyncLocalStorage<UnitOfWork>()

/**
 * An `AsyncLocalStorage` slows every promise of the process, so it is not used until the first transaction.
 * Until then, we know only whose synchronous code is running.
 */
let currentSynchronously: UnitOfWork | undefined

let transactionsBegun = 0

/** The identity of a request or a command, as transactions see it. */
export class UnitOfWork {
  /** The transactions up to this number began before it did. They may be around it, but they are not its own. */
  readonly transactionsBefore: number
  /** For a command that runs inside others, the outermost request or command. */
  readonly outermost: UnitOfWork | undefined
  #hasEnded = false

  constructor (outer?: UnitOfWork, transactionsBefore = transactionsBegun) {
    this.outermost = outer?.outermost ?? outer
    this.transactionsBefore = transactionsBefore
  }

  /** For work that no transaction may ever decide over. */
  static outsideTransactions (): UnitOfWork {
    return new UnitOfWork(undefined, Infinity)
  }

  get mayBeInTransaction (): boolean {
    return transactionsBegun > this.transactionsBefore
  }

  get hasEnded (): boolean {
    return this.#hasEnded
  }

  end (): void {
    this.#hasEnded = true
  }

  /** Calls `fn` as this request's or command's code. */
  run<Result> (fn: () => Result): Result
  /** The arguments are passed one by one, so that a request needs neither a closure nor a list for them. */
  run<A, B, Result> (fn: (a: A, b: B) => Result, self: unknown, a: A, b: B): Result
  run (fn: (a?: unknown, b?: unknown) => unknown, self?: unknown, a?: unknown, b?: unknown): unknown {
    if (transactionsBegun > 0) return current.run(this, Reflect.apply, fn, self, [a, b])

    const outer = currentSynchronously
    currentSynchronously = this
    try {
      return fn.call(self, a, b)
    } finally {
      currentSynchronously = outer
    }
  }
}

export function currentUnitOfWork (): UnitOfWork | undefined {
  return current.getStore() ?? currentSynchronously
}

/** Whether this process has ever called `deferTransaction`. */
export function usesTransactions (): boolean {
  return transactionsBegun > 0
}

export function nextTransactionNumber (): number {
  transactionsBegun++
  return transactionsBegun
}
