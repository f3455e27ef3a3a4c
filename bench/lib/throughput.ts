import { inRounds, median, printTable, ratios, spread } from './harness'
import type { VariantName } from './variants'
import { withStore, type StoreName } from './stores'

const WARM_UP_SECONDS = 12
const SECONDS = 6

/** The requests a second of variants that run at once. The store shares the core of the load. */
function measure (store: StoreName, names: VariantName[]): Promise<number[]> {
  return withStore(store, async (url) => {
    process.env.BENCH_QUEUE_URL = url
    let rates!: number[]
    await inRounds(names, 1, async (servers) => {
      await Promise.all(servers.map((server) => server.load(WARM_UP_SECONDS)))
      rates = await Promise.all(servers.map((server) => server.load(SECONDS)))
      return Promise.all(servers.map((server) => server.read()))
    })
    return rates
  })
}

/**
 * Compares requests per second with those of the first variant. A busy PostgreSQL gives each connection the same share,
 * so variants that differ in their number of connections have to take turns.
 */
export async function compareThroughput (store: StoreName, names: VariantName[], rounds: number, order: 'at once' | 'in turn' = 'at once'): Promise<void> {
  const rates = names.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    const measured = []
    for (const group of order === 'at once' ? [names] : names.map((name) => [name])) measured.push(...await measure(store, group))
    measured.forEach((rate, index) => rates[index]!.push(rate))
  }

  printTable(`Throughput on ${store}, median of ${rounds} rounds`, ['Variant', 'Requests a second', `Against ${names[0]} (range)`],
    names.map((name, index) => [name, median(rates[index]!).toFixed(0), spread(ratios(rates[index]!, rates[0]!), 2)]))
}
