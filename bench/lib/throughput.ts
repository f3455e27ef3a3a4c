import { inRounds, median, printTable, ratios, spread } from './harness'
import type { VariantName } from './variants'

type Start = (owner: { teardown (stop: () => Promise<void>): void }) => Promise<{ url: string }>

const stores: Record<'Redis' | 'PostgreSQL', Start> = {
  Redis: require('../../test/helpers/redis').startRedis,
  PostgreSQL: require('../../test/helpers/postgres').startPostgres
}

const WARM_UP_SECONDS = 12
const SECONDS = 6

/** Compares requests per second with those of the first variant. All run at once, and the store shares the core of the load. */
export async function compareThroughput (store: keyof typeof stores, names: VariantName[], rounds: number): Promise<void> {
  const rates = names.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    let stop!: () => Promise<void>
    process.env.BENCH_QUEUE_URL = (await stores[store]({ teardown (given) { stop = given } })).url
    await inRounds(names, 1, async (servers) => {
      await Promise.all(servers.map((server) => server.load(WARM_UP_SECONDS)))
      await Promise.all(servers.map(async (server, index) => rates[index]!.push(await server.load(SECONDS))))
      return Promise.all(servers.map((server) => server.read()))
    }).finally(stop)
  }

  printTable(`Throughput on ${store}, median of ${rounds} rounds`, ['Variant', 'Requests a second', `Against ${names[0]} (range)`],
    names.map((name, index) => [name, median(rates[index]!).toFixed(0), spread(ratios(rates[index]!, rates[0]!), 2)]))
}
