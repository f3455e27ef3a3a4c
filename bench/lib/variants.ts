import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import deferPlugin, { defer } from 'fastify-defer'
import middlewarePlugin, { fromHook, type MiddlewareFunction } from 'fastify-defer/middleware'
import queuePlugin from 'fastify-defer/queue'
import type { Pool, PoolClient } from 'pg'

export interface Counters {
  requests: number
  /** Callbacks, hooks, layers or jobs that really ran. */
  work: number
}

export const counters: Counters = { requests: 0, work: 0 }

export interface Variant {
  /** How much `counters.work` must grow with each request. */
  workPerRequest: number
  /** Turns on Fastify's request logging, to /dev/null. */
  logs?: boolean
  /** Adds the route `GET /`. */
  setup (app: FastifyInstance): Promise<void>
}

type Callback = () => Promise<void>
type WithCallbacks = FastifyRequest & { callbacks: Callback[] | null }

const trivial: Callback = async () => { counters.work++ }
const slow: Callback = () => sleep(50).then(trivial)

function hello (app: FastifyInstance, during: (request: FastifyRequest) => unknown = () => {}): void {
  app.get('/', async (request) => {
    counters.requests++
    during(request)
    return { hello: 'world' }
  })
}

/** The ten lines that anyone can write, with `run` to start each callback. */
function onResponseHook (app: FastifyInstance, run: (callback: Callback) => unknown, callback = trivial): void {
  app.decorateRequest('callbacks', null)
  app.addHook('onResponse', (request, _reply, done) => {
    (request as WithCallbacks).callbacks?.forEach(run)
    done()
  })
  hello(app, (request) => ((request as WithCallbacks).callbacks ??= []).push(callback))
}

const passThrough = (): MiddlewareFunction => async (_request, _reply, next) => {
  counters.work++
  await next()
}

const threeGuards = () => [1, 2, 3].map(() => async () => { counters.work++ })

function sixHooks (app: FastifyInstance): void {
  for (let hook = 0; hook < 3; hook++) {
    app.addHook('preValidation', async () => { counters.work++ })
    app.addHook('onSend', async (_request, _reply, payload) => payload)
  }
  hello(app)
}

/** For the variants that store jobs, what counts as work is the number of jobs that are stored. */
export const storedJobs: { count?: () => Promise<number> } = {}

async function openQueue (app: FastifyInstance) {
  const { Queue, createPostgresBackend } = await import('bullmq')
  const [name, url] = [`bench-${process.pid}`, process.env.BENCH_QUEUE_URL!]
  const queue = url.startsWith('postgres')
    ? new Queue(name, { connection: { connectionString: url, migrate: true } }, createPostgresBackend)
    : new Queue(name, { connection: { url } })
  await queue.waitUntilReady()
  app.addHook('onClose', () => queue.close())
  storedJobs.count = () => queue.count()
  return queue
}

const payload = { orderId: 42 }

declare module 'fastify-defer/queue' {
  interface Jobs { work (given: typeof payload): void }
}

function awaitedAdds (jobs: number): Variant {
  return {
    workPerRequest: jobs,
    async setup (app) {
      const queue = await openQueue(app)
      app.get('/', async () => {
        counters.requests++
        for (let job = 0; job < jobs; job++) await queue.add('work', payload, { attempts: 3, backoff: { type: 'exponential', delay: 1_000 } })
        return { hello: 'world' }
      })
    }
  }
}

async function registerQueue (app: FastifyInstance): Promise<void> {
  const { name: queueName } = await openQueue(app)
  app.register(deferPlugin).register(queuePlugin, { jobs: { work () {} }, connection: process.env.BENCH_QUEUE_URL, queueName, enqueueTimeout: 30_000 })
}

function dispatches (jobs: number): Variant {
  return {
    workPerRequest: jobs,
    async setup (app) {
      await registerQueue(app)
      hello(app, (request) => {
        for (let job = 0; job < jobs; job++) request.dispatch('work', payload)
      })
    }
  }
}

/** Each request writes an order in a transaction of its own. */
async function orders (app: FastifyInstance, inside: (client: PoolClient, request: FastifyRequest) => unknown): Promise<Pool> {
  const pool = new (await import('pg')).Pool({ connectionString: process.env.BENCH_QUEUE_URL })
  const table = `orders_${process.pid}`
  await pool.query(`create table ${table} (id serial primary key)`)
  app.addHook('onClose', () => pool.end()).get('/', async (request) => {
    counters.requests++
    const client = await pool.connect()
    await client.query('begin')
    await client.query(`insert into ${table} default values`)
    await inside(client, request)
    await client.query('commit')
    client.release()
    return { hello: 'world' }
  })
  return pool
}

function ordersWithJobs (dispatch: (app: FastifyInstance, client: PoolClient, request: FastifyRequest) => unknown): Variant {
  return {
    workPerRequest: 1,
    async setup (app) {
      await registerQueue(app)
      await orders(app, (client, request) => dispatch(app, client, request))
    }
  }
}

const core = {
  'bare Fastify': {
    workPerRequest: 0,
    setup: async (app) => hello(app)
  },
  'empty onResponse hook': {
    workPerRequest: 0,
    setup: async (app) => hello(app.addHook('onResponse', (_request, _reply, done) => done()))
  },
  'hand-written onResponse hook': {
    workPerRequest: 1,
    setup: async (app) => onResponseHook(app, (callback) => callback().catch((err) => app.log.error(err)))
  },
  '@poppinss/defer': {
    workPerRequest: 1,
    async setup (app) {
      const queue = new (await import('@poppinss/defer')).DeferQueue()
      onResponseHook(app, (callback) => queue.push(callback))
    }
  },
  'p-queue with a timeout': {
    workPerRequest: 1,
    async setup (app) {
      const { default: PQueue } = await import('p-queue')
      const queue = new PQueue({ timeout: 30_000 })
      onResponseHook(app, (callback) => queue.add(callback).catch((err) => app.log.error(err)))
    }
  },
  'fastify-defer, idle': {
    workPerRequest: 0,
    setup: async (app) => hello(app.register(deferPlugin))
  },
  'fastify-defer, one callback': {
    workPerRequest: 1,
    setup: async (app) => hello(app.register(deferPlugin), (request) => request.defer(trivial))
  },
  'fastify-defer, ambient': {
    workPerRequest: 1,
    setup: async (app) => hello(app.register(deferPlugin, { ambient: true }), () => defer(trivial))
  },
  'hand-written onResponse hook, 50 ms of I/O': {
    workPerRequest: 1,
    setup: async (app) => onResponseHook(app, (callback) => callback().catch((err) => app.log.error(err)), slow)
  },
  'fastify-defer, 50 ms of I/O': {
    workPerRequest: 1,
    setup: async (app) => hello(app.register(deferPlugin), (request) => request.defer(slow))
  }
} satisfies Record<string, Variant>

export const variants = {
  ...core,
  'bare Fastify, logging': { ...core['bare Fastify'], logs: true },
  'fastify-defer, idle, logging': { ...core['fastify-defer, idle'], logs: true },
  'fastify-defer, one callback, logging': { ...core['fastify-defer, one callback'], logs: true },
  'six async hooks': {
    workPerRequest: 3,
    setup: async (app) => sixHooks(app)
  },
  'three layers': {
    workPerRequest: 3,
    setup: async (app) => hello(app.register(deferPlugin).register(middlewarePlugin, { use: [passThrough(), passThrough(), passThrough()] }))
  },
  'three hooks beside the main plugin': {
    workPerRequest: 3,
    async setup (app) {
      await app.register(deferPlugin)
      for (const guard of threeGuards()) app.addHook('preValidation', guard)
      hello(app)
    }
  },
  'three hooks through fromHook': {
    workPerRequest: 3,
    setup: async (app) => hello(app.register(deferPlugin).register(middlewarePlugin, { use: threeGuards().map(fromHook) }))
  },
  'middleware plugin, route without layers': {
    workPerRequest: 0,
    setup: async (app) => hello(app.register(deferPlugin).register(middlewarePlugin, { aliases: { unused: passThrough() } }))
  },
  'one awaited queue.add()': awaitedAdds(1),
  'one dispatch()': dispatches(1),
  'five awaited queue.add()': awaitedAdds(5),
  'five dispatch()': dispatches(5),
  'order, then its job': ordersWithJobs((_app, _client, request) => request.dispatch('work', payload)),
  'order and job in one transaction': ordersWithJobs((app, transaction) => app.dispatch('work', payload, { transaction })),
  'order and job with graphile-worker': {
    workPerRequest: 1,
    async setup (app) {
      await (await import('graphile-worker')).runMigrations({ connectionString: process.env.BENCH_QUEUE_URL })
      const pool = await orders(app, (client) => client.query("select graphile_worker.add_job('work', $1)", [payload]))
      storedJobs.count = async () => Number((await pool.query('select count(*) from graphile_worker.jobs')).rows[0].count)
    }
  }
} satisfies Record<string, Variant>

export type VariantName = keyof typeof variants
