// In one process:  npx tsx examples/queue/app.ts
// Durable:         set QUEUE_URL to a redis:// or postgres:// URL. A copy with WORKER=0 only serves requests.
// Then:            npx tsx examples/queue/client.ts
import Fastify from 'fastify'
import deferPlugin from 'fastify-defer'
import queuePlugin from 'fastify-defer/queue'
import { jobs } from './jobs'

const app = Fastify({ logger: { level: 'warn' } })
app.register(deferPlugin)
app.register(queuePlugin, {
  jobs,
  connection: process.env.QUEUE_URL,
  worker: process.env.WORKER === '0' ? false : { concurrency: 10 }
})

// A payment provider may deliver an event twice. The ids of the jobs make that harmless.
app.post<{ Body: { eventId: string, orderId: string } }>('/webhooks/paid', async (request, reply) => {
  const { eventId, orderId } = request.body
  request.dispatch('sendReceipt', { orderId }, { id: `paid:${eventId}` })
  request.dispatch('shipOrder', { orderId }, { id: `ship:${orderId}` })
  return reply.code(204).send()
})

app.post<{ Params: { month: string } }>('/reports/:month', async (request, reply) => {
  const { id } = request.dispatch('buildReport', { month: request.params.month })
  return reply.code(202).header('location', `/jobs/${id}`).send({ id })
})

app.get<{ Params: { id: string } }>('/jobs/:id', async (request, reply) => {
  const job = await app.getJob(request.params.id)
  // Clients may ask after reports, and after no other job.
  if (job?.name !== 'buildReport') return reply.callNotFound()
  return { state: job.state, result: job.result }
})

// A job's payload and stack are for operators only. Put your own authentication in the place of this key.
app.register(async function operatorRoutes (admin) {
  const adminKey = process.env.ADMIN_KEY ?? 'example'
  admin.addHook('onRequest', async (request, reply) => {
    if (request.headers['x-admin-key'] !== adminKey) return reply.code(401).send()
  })

  admin.get('/failed-jobs', () => app.deferQueue.list({ state: 'failed' }))

  admin.get<{ Params: { id: string } }>('/jobs/:id', async (request, reply) => {
    const job = await app.deferQueue.inspect(request.params.id)
    return job ?? reply.callNotFound()
  })

  admin.post<{ Params: { id: string } }>('/jobs/:id/retry', async (request, reply) => {
    const wasFailed = await app.deferQueue.retry(request.params.id)
    return reply.code(wasFailed ? 202 : 409).send()
  })
}, { prefix: '/admin' })

for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => app.close())

const port = Number(process.env.PORT ?? 3000)
app.listen({ host: '127.0.0.1', port }).then((url) => console.log(`listening on ${url}`))
