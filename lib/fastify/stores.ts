import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'
import { types } from 'node:util'
import { inside } from './keys'

// Node can go back to a whole async context, but has no public way to bring back some stores and leave the others.
// Up to Node 22, each store is a symbol on the current resource. Later, a resource has a Map from storage to store.

type Storage = symbol | Pick<AsyncLocalStorage<any>, 'run'>

export type Stores = Map<Storage, unknown>

/* c8 ignore start -- each runtime takes one of these ways, and .ci/run tests them all */
function readStores (): Stores {
  const resource = inside(new AsyncResource('fastify-defer'))
  return new Map(Object.getOwnPropertySymbols(resource).flatMap((symbol): Array<[Storage, unknown]> => {
    if (symbol.description === 'kResourceStore') return [[symbol, resource[symbol]]]
    return types.isMap(resource[symbol]) ? [...resource[symbol] as Stores] : []
  }))
}

/** The earlier versions are final, and a trial there would slow every promise of the process. */
const areReadable = parseInt(process.versions.node) < 24 || new AsyncLocalStorage().run(readStores, () => [...readStores().values()].includes(readStores))

/** Where the stores cannot be told apart, the whole context counts as one. */
const wholeContext: Storage = { run: (resource: AsyncResource, fn: () => any) => resource.runInAsyncScope(fn) }

export function currentStores (): Stores {
  return areReadable ? readStores() : new Map([[wholeContext, new AsyncResource('fastify-defer')]])
}

/** Calls `fn` with these stores, and with all the others as they are. */
export function runWithStores (stores: Stores, fn: () => void): void {
  const resource = new AsyncResource('fastify-defer')
  for (const [storage, store] of stores) {
    const inner = fn
    if (typeof storage === 'symbol') inside(resource)[storage] = store
    else fn = () => storage.run(store, inner)
  }
  resource.runInAsyncScope(fn)
}
/* c8 ignore stop */
