import { inRounds, median, printTable, ratios, spread } from './harness'
import type { VariantName } from './variants'

interface Redis { url: string, stop (): Promise<void> }

const { startRedis }: { startRedis (owner: { teardown (): void }): Promise<Redis> } = require('../../test/helpers/redis')

const WARM_UP_SECONDS = 6
const SECONDS = 4

/** Compares requests per second with those of the first variant. They take turns, and Redis shares the core of the load. */
export async function compareThroughput (names: VariantName[], rounds: number): Promise<void> {
  const rates = names.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    const redis = await startRedis({ teardown () {} })
    process.env.BENCH_REDIS_URL = redis.url
    await inRounds(names, 1, async (servers) => {
      for (const server of servers) await server.load(WARM_UP_SECONDS)
      const totals = servers.map(() => 0)
      for (let second = 0; second < SECONDS; second++) {
        for (const [index, server] of servers.entries()) totals[index]! += await server.load(1)
      }
      totals.forEach((total, index) => rates[index]!.push(total / SECONDS))
      return Promise.all(servers.map((server) => server.read()))
    }).finally(redis.stop)
  }

  printTable(`Throughput, median of ${rounds} rounds`, ['Variant', 'Requests a second', `Against ${names[0]} (range)`],
    names.map((name, index) => [name, median(rates[index]!).toFixed(0), spread(ratios(rates[index]!, rates[0]!), 2)]))
}
