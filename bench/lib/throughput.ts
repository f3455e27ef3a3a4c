import { inRounds, median, printTable, ratios, spread } from './harness'
import type { VariantName } from './variants'
import { withStore, type StoreName } from './stores'

const WARM_UP_SECONDS = 12
const SECONDS = 6

/** Compares requests per second with those of the first variant. All run at once, and the store shares the core of the load. */
export async function compareThroughput (store: StoreName, names: VariantName[], rounds: number): Promise<void> {
  const rates = names.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    await withStore(store, (url) => {
      process.env.BENCH_QUEUE_URL = url
      return inRounds(names, 1, async (servers) => {
        await Promise.all(servers.map((server) => server.load(WARM_UP_SECONDS)))
        await Promise.all(servers.map(async (server, index) => rates[index]!.push(await server.load(SECONDS))))
        return Promise.all(servers.map((server) => server.read()))
      })
    })
  }

  printTable(`Throughput on ${store}, median of ${rounds} rounds`, ['Variant', 'Requests a second', `Against ${names[0]} (range)`],
    names.map((name, index) => [name, median(rates[index]!).toFixed(0), spread(ratios(rates[index]!, rates[0]!), 2)]))
}
