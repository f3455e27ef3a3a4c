import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { printTable, run } from './harness'
import type { VariantName } from './variants'

const REQUESTS = 64_000

/** The program is compiled beforehand, so that no loader runs under valgrind. */
const PROGRAM = join(__dirname, '../../.bench/in-memory.js')

async function count (name: VariantName, requests: number): Promise<number> {
  const valgrind = ['--tool=cachegrind', '--cache-sim=no', '--cachegrind-out-file=/dev/null']
  const { stderr } = await run('valgrind', [...valgrind, process.execPath, '--single-threaded', PROGRAM, name, String(requests)])
  return Number(/I\s+refs:\s+([\d,]+)/.exec(stderr)![1]!.replaceAll(',', ''))
}

/** Compares instructions per request with those of the first variant. The difference of two runs leaves out the start-up. */
export async function compareInstructions (names: VariantName[]): Promise<void> {
  buildSync({ entryPoints: [join(__dirname, 'in-memory.ts')], outfile: PROGRAM, bundle: true, platform: 'node', packages: 'external' })
  const costs: number[] = []
  for (const name of names) {
    const [few, many] = await Promise.all([count(name, REQUESTS), count(name, 2 * REQUESTS)])
    costs.push((many - few) / REQUESTS)
  }
  printTable('Instructions', ['Variant', 'Per request', `Speed against ${names[0]}`],
    names.map((name, at) => [name, Math.round(costs[at]!).toLocaleString('en'), (costs[0]! / costs[at]!).toFixed(3)]))
}
