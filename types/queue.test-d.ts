import { expectTypeOf } from 'expect-type'
import Fastify from 'fastify'
import queuePlugin, { createWorker, dispatch, fastifyQueue, type JobContext, type JobHandle, type Worker } from 'fastify-defer/queue'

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

expectTypeOf(dispatch('resize', { width: 1 }, { id: '42', debounce: { key: 'a', ms: 1 }, priority: 1, keepResult: true })).toEqualTypeOf<JobHandle>()
expectTypeOf(app.dispatch('sweep')).toEqualTypeOf<Promise<{ id: string }>>()
// @ts-expect-error a wrong payload
dispatch('resize', { width: '1' })
// @ts-expect-error a wrong name
app.dispatch('resise', { width: 1 })

app.getJob('42').then((job) => job?.name === 'resize' && expectTypeOf(job.result).toEqualTypeOf<number | undefined>())
app.dispatchedJobs().map((job) => job.name === 'resize' && expectTypeOf(job.payload).toEqualTypeOf<{ width: number }>())

expectTypeOf(createWorker({ jobs, connection: 'redis://localhost', log: console })).toEqualTypeOf<Promise<Worker>>()
