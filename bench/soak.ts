// npm run bench:soak -- [requests] [seed]: the random-traffic test of test/chaos.test.js, at length.

interface Report { violations: unknown[] }

const { runChaos }: { runChaos (options: { seed: number, requests: number }): Promise<Report> } = require('../test/helpers/chaos')

const [requests = 1_000_000, seed = 2] = process.argv.slice(2).map(Number)

runChaos({ seed, requests }).then(({ violations, ...totals }) => {
  console.log({ seed, ...totals, violations: violations.length })
  for (const violation of violations.slice(0, 5)) console.dir(violation, { depth: 4 })
  if (violations.length > 0) process.exitCode = 1
})

export {}
