import { inRounds, median, printTable, ratios, spread } from './harness'
import type { VariantName } from './variants'

// For each variant, since they share a core. V8 needs some 30,000 requests to settle.
const WARM_UP_SECONDS = 3
const SECONDS = 2

/** Compares CPU per request with that of the first variant. All run at once, so that they share the machine's moods. */
export async function compareCpu (names: VariantName[], rounds: number): Promise<void> {
  const costs = await inRounds(names, rounds, async (servers) => {
    await Promise.all(servers.map((server) => server.load(WARM_UP_SECONDS * names.length)))
    const before = await Promise.all(servers.map((server) => server.read()))
    await Promise.all(servers.map((server) => server.load(SECONDS * names.length)))
    const after = await Promise.all(servers.map((server) => server.read()))
    return after.map(({ cpuMicroseconds, requests }, index) => (cpuMicroseconds - before[index]!.cpuMicroseconds) / (requests - before[index]!.requests))
  })

  printTable(`Server CPU, median of ${rounds} rounds`, ['Variant', 'µs per request', `Speed against ${names[0]} (range)`],
    names.map((name, index) => [name, median(costs[index]!).toFixed(1), spread(ratios(costs[0]!, costs[index]!), 2)]))
}
