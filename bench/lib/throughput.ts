import { inRounds, median, printTable, ratios, spread } from './harness'
import type { VariantName } from './variants'

interface Redis { url: string, stop (): Promise<void> }

const { startRedis }: { startRedis (owner: { teardown (): void }): Promise<Redis> } = require('../../test/helpers/redis')

const WARM_UP_SECONDS = 12
const SECONDS = 6

/** Compares requests per second with those of the first variant. All run at once, and Redis shares the core of the load. */
export async function compareThroughput (names: VariantName[], rounds: number): Promise<void> {
  const rates = names.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    const redis = await startRedis({ teardown () {} })
    process.env.BENCH_REDIS_URL = redis.url
    await inRounds(names, 1, async (servers) => {
      await Promise.all(servers.map((server) => server.load(WARM_UP_SECONDS)))
      await Promise.all(servers.map(async (server, index) => rates[index]!.push(await server.load(SECONDS))))
      return Promise.all(servers.map((server) => server.read()))
    }).finally(redis.stop)
  }

  printTable(`Throughput, median of ${rounds} rounds`, ['Variant', 'Requests a second', `Against ${names[0]} (range)`],
    names.map((name, index) => [name, median(rates[index]!).toFixed(0), spread(ratios(rates[index]!, rates[0]!), 2)]))
}
