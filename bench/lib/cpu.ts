import { inRounds, median, printTable, ratios, spread } from './harness'
import type { VariantName } from './variants'

const WARM_UP_SECONDS = 6
const SECONDS = 8

/** Compares CPU per request with that of the first variant. All run at once, so that they share the machine's moods. */
export async function compareCpu (names: VariantName[], rounds: number): Promise<void> {
  const costs = await inRounds(names, rounds, async (servers) => {
    await Promise.all(servers.map((server) => server.load(WARM_UP_SECONDS)))
    const before = await Promise.all(servers.map((server) => server.read()))
    await Promise.all(servers.map((server) => server.load(SECONDS)))
    const after = await Promise.all(servers.map((server) => server.read()))
    return after.map(({ cpuMicroseconds, requests }, index) => (cpuMicroseconds - before[index]!.cpuMicroseconds) / (requests - before[index]!.requests))
  })

  printTable(`Server CPU, median of ${rounds} rounds`, ['Variant', 'µs per request', `Speed against ${names[0]} (range)`],
    names.map((name, index) => [name, median(costs[index]!).toFixed(1), spread(ratios(costs[0]!, costs[index]!), 2)]))
}
