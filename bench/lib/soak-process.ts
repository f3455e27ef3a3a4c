// An app or a worker of the queue's soak. A worker notes each job in a file before it ends, so that a kill hides nothing.
import { appendFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import deferPlugin from 'fastify-defer'
import queuePlugin, { createWorker } from 'fastify-defer/queue'

const [role, connection, file] = process.argv.slice(2) as [string, string, string]

const jobs = {
  async work ({ orderId }: { orderId: number }): Promise<void> {
    await sleep(orderId % 20)
    appendFileSync(file, `${orderId} ${process.pid} ${Date.now()}\n`)
  }
}

async function serve (): Promise<{ close (): Promise<unknown> }> {
  const app = Fastify({ logger: { level: 'silent' } }).register(deferPlugin).register(queuePlugin, { jobs, connection })
  app.post<{ Params: { id: string } }>('/:id', async (request, reply) => {
    const orderId = Number(request.params.id)
    // A crash uses up an attempt, and the workers crash far more often than any real one.
    request.dispatch('work', { orderId }, { attempts: 10, delay: orderId % 7 === 0 ? 300 : 0 })
    return reply.code(orderId % 5 === 0 ? 409 : 200).header('connection', 'close').send()
  })
  process.send!(await app.listen({ host: '127.0.0.1', port: 0 }))
  return { close: () => app.close() } // an app is a thenable
}

const quiet = { error () {}, warn () {}, info () {}, debug () {} }
const started = role === 'app' ? serve() : createWorker({ jobs, connection, concurrency: 5, log: quiet, workerOptions: { lockDuration: 10_000, stalledInterval: 5_000 } })
process.once('SIGTERM', () => started.then((running) => running.close()).then(() => process.exit(0)))
process.once('disconnect', () => process.exit(1))
