// One worker as a process of its own. It empties a full queue, and prints the jobs a second after a warm-up.
import { createPostgresBackend, Worker } from 'bullmq'
import { createWorker } from 'fastify-defer/queue'

const CONCURRENCY = 10

const [name, url, total] = process.argv.slice(2) as [string, string, string]
const warmUp = Number(total) / 3
let done = 0
let start = 0

async function work (): Promise<void> {
  if (++done === warmUp) start = performance.now()
  if (done === Number(total)) process.stdout.write(String((done - warmUp) / (performance.now() - start) * 1_000), () => process.exit(0))
}

const starts: Record<string, () => unknown> = {
  'BullMQ, keeping all jobs': () => url.startsWith('postgres')
    ? new Worker('fastify-defer', work, { connection: { connectionString: url }, concurrency: CONCURRENCY }, createPostgresBackend)
    : new Worker('fastify-defer', work, { connection: { url }, concurrency: CONCURRENCY }),
  'fastify-defer': () => createWorker({ jobs: { work }, connection: url, concurrency: CONCURRENCY }),
  async 'graphile-worker' () {
    const { run, Logger } = await import('graphile-worker')
    return run({ connectionString: url, concurrency: CONCURRENCY, taskList: { work }, logger: new Logger(() => () => {}) })
  }
}

starts[name]!()
