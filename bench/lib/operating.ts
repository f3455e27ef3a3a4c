import type { FastifyInstance } from 'fastify'
import { median, printTable } from './harness'
import { filledApp, withStore, type StoreName } from './stores'

const JOBS = 100_000

const calls: Array<(queue: FastifyInstance['deferQueue']) => Promise<unknown>> = [
  (queue) => queue.count(),
  (queue) => queue.list({ state: 'waiting' }),
  (queue) => queue.list({ state: 'waiting', limit: 1_000, offset: JOBS - 1_000 })
]

async function timesOf (app: FastifyInstance, rounds: number): Promise<string[]> {
  const times = calls.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    for (const [at, call] of calls.entries()) {
      const start = performance.now()
      await call(app.deferQueue)
      times[at]!.push(performance.now() - start)
    }
  }
  await app.close()
  return times.map((each) => median(each).toFixed(0))
}

export async function timeOperating (rounds: number): Promise<void> {
  const rows = [['In process', ...await timesOf(await filledApp(undefined, JOBS), rounds)]]
  for (const store of ['Redis', 'PostgreSQL'] as StoreName[]) rows.push([store, ...await withStore(store, async (url) => timesOf(await filledApp(url, JOBS), rounds))])
  printTable(`Milliseconds with ${JOBS} waiting jobs, median of ${rounds} rounds`, ['Store', 'count()', 'list()', 'list(), the last 1,000'], rows)
}
