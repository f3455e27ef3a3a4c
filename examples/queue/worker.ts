// QUEUE_URL=redis://127.0.0.1:6379 npx tsx examples/queue/worker.ts
import { createWorker } from 'fastify-defer/queue'
import { jobs } from './jobs'

createWorker({ jobs, connection: process.env.QUEUE_URL!, concurrency: 10 }).then((worker) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => worker.close())
})
