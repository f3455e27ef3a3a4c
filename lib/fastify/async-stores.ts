import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'
import { types } from 'node:util'
import { inside } from './keys'

// Node can go back to a whole async context, but has no public way to bring back some stores and leave the others.
// Up to Node 22, each store lies under a symbol on the current resource. Later, a resource has a Map of its stores.

/** That symbol, or the `AsyncLocalStorage` itself. */
type Storage = symbol | Pick<AsyncLocalStorage<any>, 'run'>

export type Stores = Map<Storage, unknown>

/* c8 ignore start -- each runtime takes one of these ways, and .ci/run tests them all */
function readStores (): Stores {
  const resource = inside(new AsyncResource('fastify-defer'))
  const stores: Stores = new Map()
  for (const symbol of Object.getOwnPropertySymbols(resource)) {
    const value = resource[symbol]
    if (symbol.description === 'kResourceStore') stores.set(symbol, value)
    else if (types.isMap(value)) (value as Stores).forEach((store, storage) => stores.set(storage, store))
  }
  return stores
}

function canReadStores (): boolean {
  // The earlier versions will not change any more, and a trial there would slow every promise of the process.
  if (parseInt(process.versions.node) < 24) return true
  const trialStore = {}
  return new AsyncLocalStorage().run(trialStore, () => [...readStores().values()].includes(trialStore))
}

const areReadable = canReadStores()

/** Where the stores cannot be told apart, the whole context counts as one store. */
const wholeContext: Storage = { run: (resource: AsyncResource, fn: () => any) => resource.runInAsyncScope(fn) }

export function currentStores (): Stores {
  return areReadable ? readStores() : new Map([[wholeContext, new AsyncResource('fastify-defer')]])
}

/** Calls `fn` with these stores, and with all the others as they are. */
export function runWithStores (stores: Stores, fn: () => void): void {
  const resource = new AsyncResource('fastify-defer')
  let run = fn
  for (const [storage, store] of stores) {
    const inner = run
    if (typeof storage === 'symbol') inside(resource)[storage] = store
    else run = () => storage.run(store, inner)
  }
  resource.runInAsyncScope(run)
}
/* c8 ignore stop */
