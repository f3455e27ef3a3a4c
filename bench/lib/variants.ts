import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import deferPlugin, { defer } from 'fastify-defer'

export interface Counters {
  requests: number
  /** Callbacks, hooks, layers or jobs that really ran. */
  work: number
}

export const counters: Counters = { requests: 0, work: 0 }

export interface Variant {
  /** How much `counters.work` must grow with each request. */
  workPerRequest: number
  /** Adds the route `GET /`. */
  setup (app: FastifyInstance): Promise<void>
}

type Callback = () => Promise<void>
type WithCallbacks = FastifyRequest & { callbacks: Callback[] | null }

const trivial: Callback = async () => { counters.work++ }

function hello (app: FastifyInstance, during: (request: FastifyRequest) => unknown = () => {}): void {
  app.get('/', async (request) => {
    counters.requests++
    during(request)
    return { hello: 'world' }
  })
}

/** The ten lines that anyone can write, with `run` to start each callback. */
function onResponseHook (app: FastifyInstance, run: (callback: Callback) => unknown): void {
  app.decorateRequest('callbacks', null)
  app.addHook('onResponse', (request, _reply, done) => {
    (request as WithCallbacks).callbacks?.forEach(run)
    done()
  })
  hello(app, (request) => ((request as WithCallbacks).callbacks ??= []).push(trivial))
}

export const variants = {
  'bare Fastify': {
    workPerRequest: 0,
    setup: async (app) => hello(app)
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
  'fastify-defer, 50 ms of I/O': {
    workPerRequest: 1,
    setup: async (app) => hello(app.register(deferPlugin), (request) => request.defer(() => sleep(50).then(trivial)))
  }
} satisfies Record<string, Variant>

export type VariantName = keyof typeof variants
