// npm run bench:soak -- [--seed 2] [--requests 1000000] [requests] [Redis] [PostgreSQL]
import { parseArgs } from 'node:util'
import { soakQueue } from './lib/queue-soak'

type Report = Record<string, number> & { violations: unknown[] }

const { runChaos }: { runChaos (options: { seed: number, requests: number }): Promise<Report> } = require('../test/helpers/chaos')

/** The test keeps a record of each request until it has judged them all. */
const ROUND = 100_000

const FAULT_ROUNDS = 3

/** The random-traffic test of test/chaos.test.js, at length. */
async function soakRequests (seed: number, requests: number): Promise<void> {
  const totals: Record<string, number> = {}
  for (let round = 0; round * ROUND < requests; round++) {
    const { violations, ...counts } = await runChaos({ seed: seed + round, requests: Math.min(ROUND, requests - round * ROUND) })
    for (const [name, count] of Object.entries({ ...counts, violations: violations.length })) totals[name] = (totals[name] ?? 0) + count
    for (const violation of violations.slice(0, 5)) console.dir(violation, { depth: 4 })
  }
  console.log(totals)
  if (totals.violations !== 0) process.exitCode = 1
}

async function main (): Promise<void> {
  const { values, positionals } = parseArgs({ allowPositionals: true, options: { seed: { type: 'string', default: '2' }, requests: { type: 'string', default: '1000000' } } })
  for (const name of positionals.length > 0 ? positionals : ['requests', 'Redis', 'PostgreSQL']) {
    if (name === 'requests') {
      await soakRequests(Number(values.seed), Number(values.requests))
    } else if (name === 'Redis' || name === 'PostgreSQL') {
      const { counts, violations } = await soakQueue(name, Number(values.seed), FAULT_ROUNDS)
      console.log(name, { ...counts, violations: violations.length }, ...violations.slice(0, 5))
      if (violations.length > 0) process.exitCode = 1
    } else {
      throw new Error('Usage: npm run bench:soak -- [--seed 2] [--requests 1000000] [requests] [Redis] [PostgreSQL]')
    }
  }
}

main()
