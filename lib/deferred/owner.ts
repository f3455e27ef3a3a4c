import { AsyncLocalStorage } from 'node:async_hooks'

// Whose code is running. A pool or queue can run one request's task inside another's transaction, so each transaction notes its owner.

const marked = new AsyncLocalStorage<Owner>()
/** Tracking costs every promise of the process, so until the first transaction only synchronous code is marked. */
let entered: Owner | undefined
let transactionsBegun = 0

/** A request or a command. */
export class Owner {
  /** A transaction that began earlier is around it, and not its own. */
  readonly since: number
  /** For a command, the outermost request or command that it runs in. */
  readonly host: Owner | undefined
  hasEnded = false

  constructor (outer?: Owner, since = transactionsBegun) {
    this.host = outer?.host ?? outer
    this.since = since
  }

  get mayBeInTransaction (): boolean {
    return transactionsBegun > this.since
  }

  /** Calls `fn` as this owner's code. */
  call<A, B, Result> (fn: (a: A, b: B) => Result, self: unknown, a: A, b: B): Result {
    if (transactionsBegun > 0) return marked.run(this, Reflect.apply, fn, self, [a, b]) as Result
    const outer = entered
    entered = this
    try {
      return fn.call(self, a, b)
    } finally {
      entered = outer
    }
  }
}

export function currentOwner (): Owner | undefined {
  return marked.getStore() ?? entered
}

export function isTrackingOwners (): boolean {
  return transactionsBegun > 0
}

export function nextTransactionNumber (): number {
  return ++transactionsBegun
}
