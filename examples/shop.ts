// A small shop on loopback that calls itself and prints what happens when. Run it with `npm run demo`.
import { EventEmitter, once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import deferPlugin, { deferTransaction } from 'fastify-defer'

let sceneStart = 0

function scene (title: string): void {
  console.log(`\n${title}`)
  sceneStart = performance.now()
}

function say (who: string, what: string): void {
  console.log(`${(performance.now() - sceneStart).toFixed(0).padStart(6)} ms  ${who.padEnd(9)} ${what}`)
}

async function sendReceipt (order: string): Promise<void> {
  await sleep(300) // a slow mail server
  say('deferred', `receipt sent for ${order}`)
}

async function audit (item: string, status: number): Promise<void> {
  await sleep(100) // a write to the audit log
  say('deferred', `audit: ${item}, status ${status}`)
}

async function main (): Promise<void> {
  const bank = new EventEmitter()
  const app = Fastify()
  await app.register(deferPlugin)
  app.addHook('onClose', async () => say('server', 'database closed'))

  app.post<{ Params: { item: string } }>('/orders/:item', async (request, reply) => {
    const { item } = request.params
    request.defer(() => sendReceipt(`the ${item}`), { label: 'receipt' })
    request.defer(({ outcome }) => audit(item, outcome.statusCode), { label: 'audit', always: true })

    if (item === 'yacht') return reply.code(402).send({ error: 'card declined' })
    if (item === 'piano') {
      bank.emit('charging')
      await sleep(100) // a slow bank
      say('server', 'the piano is paid for')
    }
    return reply.code(201).send({ item })
  })

  app.post('/orders/ticket', async (request, reply) => {
    for (const seat of ['12A', '12B']) {
      const booked = await deferTransaction(async () => {
        request.defer(() => sendReceipt(`seat ${seat}`), { label: 'receipt' })
        return seat !== '12A' // someone else was quicker
      }, { succeeded: (committed) => committed })
      say('server', `seat ${seat}: ${booked ? 'committed' : 'rolled back'}`)
    }
    return reply.code(201).send()
  })

  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  const post = (path: string) => httpRequest(url + path, { method: 'POST', agent: false }).end()

  async function order (item: string): Promise<void> {
    const [response] = await once(post(`/orders/${item}`), 'response')
    say('client', `got ${response.resume().statusCode} for the ${item}`)
  }

  scene('An order is answered at once, and its receipt follows')
  await order('book')
  await app.drainDeferred()

  scene('A failed order gets no receipt, but its `always` audit runs')
  await order('yacht')
  await app.drainDeferred()

  scene('An order that is rolled back gets no receipt, although its retry succeeds')
  await order('ticket')
  await app.drainDeferred()

  scene('A client hangs up, and still gets its receipt')
  const impatient = post('/orders/piano').on('error', () => say('client', 'hung up'))
  await once(bank, 'charging')
  impatient.destroy()
  await app.drainDeferred()

  scene('A shutdown waits for the work')
  await order('lamp')
  say('server', 'closing')
  await app.close()
  say('server', 'closed')
}

main()
