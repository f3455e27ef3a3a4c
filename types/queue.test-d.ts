import { expectTypeOf } from 'expect-type'
import Fastify from 'fastify'
import queuePlugin, { createWorker, fastifyQueue, type JobContext, type Worker } from 'fastify-defer/queue'

const jobs = {
  resize: async ({ width }: { width: number }, { attempt }: JobContext) => width * attempt,
  sweep: () => {}
}

type AppJobs = typeof jobs

declare module 'fastify-defer/queue' {
  interface Jobs extends AppJobs {}
}

const app = Fastify()
app.register(queuePlugin, { jobs, connection: process.env.REDIS_URL })
app.register(fastifyQueue, { jobs: { inferred: (_payload, { id }) => expectTypeOf(id).toBeString() }, connection: { port: 6379 } })
// @ts-expect-error jobs are required
app.register(queuePlugin, { connection: 'redis://localhost' })

app.post('/', (request) => {
  request.dispatch('resize', { width: 1 }, { attempts: 5, backoff: { type: 'fixed', delay: 1 } })
  request.dispatch('sweep')
  // @ts-expect-error a wrong name
  request.dispatch('resise', { width: 1 })
  // @ts-expect-error a wrong payload
  request.dispatch('resize', { width: '1' })
  // @ts-expect-error a missing payload
  request.dispatch('resize')
})

expectTypeOf(createWorker({ jobs, connection: 'redis://localhost', log: console })).toEqualTypeOf<Promise<Worker>>()
