import { join } from 'node:path'
import { median, printTable, ratios, run, SERVER_CORE, spread } from './harness'
import { filledApp, query, withStore, type StoreName } from './stores'

const JOBS = { Redis: 90_000, PostgreSQL: 9_000 }

async function fill (name: string, url: string, count: number): Promise<void> {
  if (name === 'graphile-worker') {
    await (await import('graphile-worker')).runMigrations({ connectionString: url })
    await query(url, `select graphile_worker.add_job('work', json_build_object('orderId', n)) from generate_series(1, ${count}) n`)
  } else {
    await (await filledApp(url, count)).close()
  }
  if (url.startsWith('postgres')) await query(url, 'vacuum analyze')
}

/** Compares how fast a worker empties a queue of trivial jobs. The variants take turns, each with a new server. */
export async function compareDraining (store: StoreName, rounds: number): Promise<void> {
  const names = ['BullMQ, keeping all jobs', 'fastify-defer', ...(store === 'PostgreSQL' ? ['graphile-worker'] : [])]
  const rates = names.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    for (const [at, name] of names.entries()) {
      rates[at]!.push(await withStore(store, async (url) => {
        await fill(name, url, JOBS[store])
        return Number((await run('taskset', ['-c', SERVER_CORE, process.execPath, '--require', 'tsx/cjs', join(__dirname, 'drainer.ts'), name, url, String(JOBS[store])])).stdout)
      }))
    }
  }
  printTable(`Draining on ${store}, median of ${rounds} rounds`, ['Worker', 'Jobs a second', `Against ${names[0]} (range)`],
    names.map((name, at) => [name, median(rates[at]!).toFixed(0), spread(ratios(rates[at]!, rates[0]!), 2)]))
}
