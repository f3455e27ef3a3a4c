// In one process:  npx tsx examples/queue/app.ts
// With a worker:   REDIS_URL=redis://127.0.0.1:6379 npx tsx examples/queue/app.ts, and the same for worker.ts
// Then:            curl -X POST http://127.0.0.1:3000/orders/42
import Fastify from 'fastify'
import deferPlugin from 'fastify-defer'
import queuePlugin from 'fastify-defer/queue'
import { jobs } from './jobs'

const app = Fastify({ logger: { level: 'warn' } })
app.register(deferPlugin)
app.register(queuePlugin, { jobs, connection: process.env.REDIS_URL })

app.post<{ Params: { id: string } }>('/orders/:id', async (request, reply) => {
  request.dispatch('sendReceipt', { orderId: request.params.id }, { attempts: 5 })
  return reply.code(201).send({ id: request.params.id })
})

for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => app.close())

app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }).then((url) => console.log(`listening on ${url}`))
