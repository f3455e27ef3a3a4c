// Compiled as CommonJS and as ESM against the published declarations, which are checked too.
import Fastify from 'fastify'
import deferPlugin, { defer, DeferredCallbackCollection, type DeferContext, type ErrorDetails } from 'fastify-defer'
import middlewarePlugin, { type MiddlewareFunction } from 'fastify-defer/middleware'
import queuePlugin from 'fastify-defer/queue'

const jobs = { resize: (payload: { width: number }) => payload.width }
type AppJobs = typeof jobs

declare module 'fastify-defer/queue' {
  interface Jobs extends AppJobs {}
}

const pass: MiddlewareFunction = (_request, _reply, next) => next()
const collection: DeferredCallbackCollection = new DeferredCallbackCollection()

const onError = (_error: unknown, { request }: ErrorDetails) => request.url

const app = Fastify()
app.register(deferPlugin, { always: true, onError }).register(middlewarePlugin, { use: [pass] }).register(queuePlugin, { jobs })
app.get('/', { config: { defer: { timeout: 1 }, middleware: [pass] } }, (request) => {
  request.defer(({ signal }: DeferContext) => signal.aborted).always()
  defer(() => collection.invoke())
  request.dispatch('resize', { width: 1 })
  // @ts-expect-error a wrong name
  request.dispatch('resise', { width: 1 })
  // @ts-expect-error a wrong payload
  request.dispatch('resize', { width: '1' })
})
