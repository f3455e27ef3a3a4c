import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { median, printTable, run, spread } from './harness'
import type { VariantName } from './variants'

const REQUESTS = 64_000

/** The program is compiled beforehand, so that no loader runs under valgrind. */
const PROGRAM = join(__dirname, '../../.bench/in-memory.js')

async function count (name: VariantName, requests: number, seed: number): Promise<number> {
  const valgrind = ['--tool=cachegrind', '--cache-sim=no', '--cachegrind-out-file=/dev/null']
  // V8 seeds its hash tables at random, which moves the count. Two runs that are subtracted share a seed.
  const node = [process.execPath, '--single-threaded', `--random-seed=${seed}`, `--hash-seed=${seed}`]
  const { stderr } = await run('valgrind', [...valgrind, ...node, PROGRAM, name, String(requests)])
  return Number(/I\s+refs:\s+([\d,]+)/.exec(stderr)![1]!.replaceAll(',', ''))
}

/** Compares instructions per request with those of the first variant. The difference of two runs leaves out the start-up. */
export async function compareInstructions (names: VariantName[], rounds: number): Promise<void> {
  buildSync({ entryPoints: [join(__dirname, 'in-memory.ts')], outfile: PROGRAM, bundle: true, platform: 'node', packages: 'external' })
  const costs = names.map((): number[] => [])
  for (let seed = 1; seed <= rounds; seed++) {
    for (const [at, name] of names.entries()) {
      const [few, many] = await Promise.all([count(name, REQUESTS, seed), count(name, 2 * REQUESTS, seed)])
      costs[at]!.push((many - few) / REQUESTS)
    }
  }
  printTable(`Instructions, median of ${rounds} rounds`, ['Variant', 'Per request (range)', `Speed against ${names[0]}`],
    names.map((name, at) => [name, spread(costs[at]!, 0), (median(costs[0]!) / median(costs[at]!)).toFixed(3)]))
}
