// npm run bench:soak -- [requests] [seed]: the random-traffic test of test/chaos.test.js, at length.

type Report = Record<string, number> & { violations: unknown[] }

const { runChaos }: { runChaos (options: { seed: number, requests: number }): Promise<Report> } = require('../test/helpers/chaos')

/** The test keeps a record of each request until it has judged them all. */
const ROUND = 100_000

async function main (): Promise<void> {
  const [requests = 1_000_000, seed = 2] = process.argv.slice(2).map(Number)
  const totals: Record<string, number> = {}
  for (let round = 0; round * ROUND < requests; round++) {
    const { violations, ...counts } = await runChaos({ seed: seed + round, requests: Math.min(ROUND, requests - round * ROUND) })
    for (const [name, count] of Object.entries({ ...counts, violations: violations.length })) totals[name] = (totals[name] ?? 0) + count
    for (const violation of violations.slice(0, 5)) console.dir(violation, { depth: 4 })
  }
  console.log(totals)
  if (totals.violations !== 0) process.exitCode = 1
}

main()

export {}
