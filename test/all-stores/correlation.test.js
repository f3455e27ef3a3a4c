'use strict'

// A stored job carries the trace and the request id of whatever dispatched it.

const tap = require('tap')
const { BullMQOtel } = require('bullmq-otel')
const { FastifyOtelInstrumentation } = require('@fastify/otel')
const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node')
const { createWorker, dispatch } = require('fastify-defer/queue')
const { bareApp } = require('../helpers/app')
const { askUntil, journal, queueApp, startWorker } = require('../helpers/queue')
const { everyStore } = require('../helpers/stores')

const exporter = new InMemorySpanExporter()
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
provider.register()

const tracer = provider.getTracer('test')
const currentTraceId = () => tracer.startSpan('inside').spanContext().traceId
const byReqId = (a, b) => a.reqId.localeCompare(b.reqId)

const [, onRedis, onPostgres] = everyStore(tap)

for (const [store, needs, , connect] of [onRedis, onPostgres]) {
  tap.test(`${store}, a job and its own jobs have the trace and the reqId of their request`, needs, async (t) => {
    exporter.reset()
    const ran = journal()
    const jobs = {
      idle () {},
      parent (reqId) {
        dispatch('child', reqId)
      },
      child (reqId, { log }) {
        log.warn('at work')
        ran.add({ reqId, traceId: currentTraceId() })
        throw new Error('failed')
      }
    }
    const { connection } = await connect()
    const telemetry = new BullMQOtel({ tracerName: 'test' })
    const { log, logs } = bareApp(t)
    const worker = await createWorker({ jobs, connection, telemetry, log })
    t.teardown(() => worker.close())

    const app = await queueApp(t, { jobs, connection, telemetry, enqueueTimeout: 20_000 })
    await app.register(new FastifyOtelInstrumentation().plugin())
    app.get('/', async (request) => {
      request.dispatch('parent', request.id)
      request.dispatch('idle')
      return { reqId: request.id, traceId: request.opentelemetry().span.spanContext().traceId }
    })

    const responses = await Promise.all([app.inject('/'), app.inject('/'), app.inject('/')])
    const requests = responses.map((response) => response.json()).sort(byReqId)
    t.equal(new Set(requests.map(({ traceId }) => traceId)).size, 3)

    // The retries come later, and are left out.
    await ran.until(3)
    t.strictSame(ran.entries.slice(0, 3).sort(byReqId), requests)

    const jobSpans = exporter.getFinishedSpans().filter((span) => span.name === 'process fastify-defer')
    const jobTraceIds = jobSpans.map((span) => span.spanContext().traceId)
    for (const { traceId } of requests) t.ok(jobTraceIds.includes(traceId))

    await askUntil(() => logs.length >= 6)
    const lines = logs.slice(0, 6).map(({ reqId, msg }) => `${reqId} ${msg}`)
    const expected = requests.flatMap(({ reqId }) => [
      `${reqId} at work`,
      `${reqId} job failed and will be tried again`
    ])
    t.strictSame(lines.sort(), expected)
  })

  tap.test(`${store}, a job of app.dispatch has its caller's trace`, needs, async (t) => {
    const traceIds = journal()
    const jobs = { work: () => traceIds.add(currentTraceId()) }
    const options = { jobs, telemetry: new BullMQOtel({ tracerName: 'test' }), ...await connect() }
    await startWorker(t, options)
    const app = await queueApp(t, options)

    const callerTraceId = await tracer.startActiveSpan('caller', async (span) => {
      await app.dispatch('work')
      return span.spanContext().traceId
    })
    t.strictSame(await traceIds.until(1), [callerTraceId])
  })
}
