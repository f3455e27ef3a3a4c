'use strict'

const tap = require('tap')
const { BullMQOtel } = require('bullmq-otel')
const { FastifyOtelInstrumentation } = require('@fastify/otel')
const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node')
const { createWorker, dispatch } = require('fastify-defer/queue')
const { bareApp } = require('../helpers/app')
const { needsPostgres, startPostgres } = require('../helpers/postgres')
const { askUntil, journal, queueApp, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const exporter = new InMemorySpanExporter()
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
provider.register()

for (const [name, needs, startServer] of [['Redis', needsRedis, startRedis], ['PostgreSQL', needsPostgres, startPostgres]]) {
  let starting
  const sharedServer = () => (starting ??= startServer(tap))

  tap.test(`on ${name}, a job has the trace and the reqId of its own request, and so have the jobs that it dispatches`, needs, async (t) => {
    exporter.reset()
    const { url: connection } = await sharedServer()
    const telemetry = new BullMQOtel({ tracerName: 'test' })
    const ran = journal()
    const jobs = {
      idle () {},
      parent: (id) => { dispatch('child', id) },
      child (id, { log }) {
        log.warn('at work')
        ran.add([id, provider.getTracer('test').startSpan('inside').spanContext().traceId])
        throw new Error('failed')
      }
    }
    const { log, logs } = bareApp(t)
    const worker = await createWorker({ jobs, connection, telemetry, log })
    t.teardown(() => worker.close())

    const app = await queueApp(t, { jobs, connection, telemetry, enqueueTimeout: 20_000 })
    await app.register(new FastifyOtelInstrumentation().plugin())
    app.get('/', async (request) => request.dispatch('parent', request.id) && request.dispatch('idle') && [request.id, request.opentelemetry().span.spanContext().traceId])
    const requests = await Promise.all([1, 2, 3].map(() => app.inject('/').then((response) => response.json())))
    t.equal(new Set(requests.map(([, traceId]) => traceId)).size, 3)
    t.strictSame((await ran.until(3)).slice(0, 3).sort(), requests.sort())
    for (const [, traceId] of requests) t.ok(exporter.getFinishedSpans().some((span) => span.name === 'process fastify-defer' && span.spanContext().traceId === traceId))

    await askUntil(() => logs.length >= 6)
    t.strictSame(logs.slice(0, 6).map(({ reqId, msg }) => `${reqId} ${msg}`).sort(), requests.flatMap(([id]) => [`${id} at work`, `${id} job failed and will be tried again`]))
  })

  tap.test(`on ${name}, a job of app.dispatch has its caller's trace`, needs, async (t) => {
    const { url: connection } = await sharedServer()
    const [tracer, traceIds] = [provider.getTracer('test'), journal()]
    const shared = { jobs: { work: () => traceIds.add(tracer.startSpan('inside').spanContext().traceId) }, connection, queueName: 'of-the-app', telemetry: new BullMQOtel({ tracerName: 'test' }) }
    await startWorker(t, shared)
    const app = await queueApp(t, { ...shared, enqueueTimeout: 20_000 })
    const caller = await tracer.startActiveSpan('caller', (span) => app.dispatch('work').then(() => span.spanContext()))
    t.strictSame(await traceIds.until(1), [caller.traceId])
  })
}
