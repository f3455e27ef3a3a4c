import { expectTypeOf } from 'expect-type'
import Fastify, { type FastifyInstance } from 'fastify'
import { Client, type ClientConfig } from 'pg'
import queuePlugin, {
  createWorker, dispatch, fastifyQueue, type JobContext, type JobHandle, type Worker
} from 'fastify-defer/queue'

const jobs = {
  resize: async ({ width }: { width: number }, { attempt }: JobContext) => width * attempt,
  sweep: () => {},
  defined: {
    attempts: 5,
    async handler (this: FastifyInstance, text: string) { return text.length + this.prefix.length }
  }
}

type AppJobs = typeof jobs

declare module 'fastify-defer/queue' {
  interface Jobs extends AppJobs {}
}

const app = Fastify()
app.register(queuePlugin, { jobs, connection: process.env.REDIS_URL })
app.register(fastifyQueue, {
  jobs: { inferred: (_payload, { id }) => expectTypeOf(id).toBeString() },
  connection: { port: 6379 }
})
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

expectTypeOf(
  dispatch('resize', { width: 1 }, { id: '42', debounce: { key: 'a', ms: 1 }, priority: 1, keepResult: true })
).toEqualTypeOf<JobHandle>()
expectTypeOf(app.dispatch('sweep')).toEqualTypeOf<Promise<{ id: string }>>()
// @ts-expect-error a wrong payload
dispatch('resize', { width: '1' })
// @ts-expect-error a wrong name
app.dispatch('resise', { width: 1 })

app.getJob('42').then((job) => job?.name === 'resize' && expectTypeOf(job.result).toEqualTypeOf<number | undefined>())
app.dispatchedJobs().map((job) => job.name === 'resize' && expectTypeOf(job.payload).toEqualTypeOf<{ width: number }>())

expectTypeOf(createWorker({ jobs, connection: 'redis://localhost', log: console })).toEqualTypeOf<Promise<Worker>>()
createWorker({ jobs, connection: process.env.QUEUE_URL })
createWorker({ jobs, connection: { connectionString: process.env.DATABASE_URL, ssl: { ca: process.env.DATABASE_CA } } })
createWorker({ jobs, connection: { host: 'localhost', user: 'app', database: 'shop' } satisfies ClientConfig })
// @ts-expect-error a worker needs a connection
createWorker({ jobs })
createWorker({ jobs, connection: 'redis://localhost', workerOptions: { removeOnComplete: true, removeOnFail: 100 } })

app.dispatch('sweep', undefined, {
  transaction: async (sql, values) => expectTypeOf([sql, values[0]!]).toEqualTypeOf<string[]>()
})
app.dispatch('defined', 'text', { transaction: new Client(), timeout: 1 })
// @ts-expect-error only app.dispatch can be awaited
dispatch('sweep', undefined, { transaction: new Client() })
// @ts-expect-error a wrong payload for a definition
dispatch('defined', 1)
app.deferQueue.list({ state: 'failed' }).then(([job]) => {
  if (job?.name === 'defined') expectTypeOf(job.result).toEqualTypeOf<number | undefined>()
})
app.register(queuePlugin, {
  jobs: { plain () { return this.prefix.length }, defined: { handler () { return this.prefix.length } } },
  worker: { concurrency: 2 }
})
expectTypeOf(app.deferQueue.worker?.isHealthy).toEqualTypeOf<boolean | undefined>()

createWorker({ jobs, connection: 'postgres://localhost' }).then((worker) => {
  const dispatched = worker.dispatch('resize', { width: 1 }, { transaction: new Client() })
  expectTypeOf(dispatched).toEqualTypeOf<Promise<{ id: string }>>()
  // @ts-expect-error a wrong name
  worker.dispatch('resise', { width: 1 })
  // @ts-expect-error a wrong payload
  app.deferQueue.worker?.dispatch('resize', { width: '1' })
})

app.deferQueue.inspect('42').then((job) => {
  if (job?.name !== 'resize') return
  expectTypeOf(job.payload).toEqualTypeOf<{ width: number }>()
  expectTypeOf(job.result).toEqualTypeOf<number | undefined>()
  expectTypeOf(job.stack).toEqualTypeOf<string | undefined>()
  expectTypeOf(job.dispatchedAt).toEqualTypeOf<Date>()
  expectTypeOf(job.dueAt).toEqualTypeOf<Date | undefined>()
  expectTypeOf(job.finishedAt).toEqualTypeOf<Date | undefined>()
})
// @ts-expect-error a record has no payload
app.getJob('42').then((job) => job?.payload)
expectTypeOf(app.deferQueue.remove('42')).toEqualTypeOf<Promise<boolean>>()

app.register(queuePlugin, { jobs, connection: 'redis://localhost', failover: true })
// @ts-expect-error a worker of its own has no app to fail over to
createWorker({ jobs, connection: 'redis://localhost', failover: true })
