// npm run bench:scaling: time and memory against the number of callbacks, and of pending requests.
import { once } from 'node:events'
import { connect, type AddressInfo } from 'node:net'
import Fastify, { type FastifyInstance } from 'fastify'
import deferPlugin from 'fastify-defer'
import { median, printMachine, printTable } from './lib/harness'

const ROUNDS = 5
const PIPELINE = 50

function heapUsed (): number {
  global.gc!()
  return process.memoryUsage().heapUsed
}

/** Sends `count` requests over one real connection, and waits for their answers. */
async function send (app: FastifyInstance, count: number): Promise<void> {
  const socket = connect((app.server.address() as AddressInfo).port, '127.0.0.1').setEncoding('latin1')
  let answered = 0
  socket.on('data', (text: string) => { answered += text.split('#').length - 1 })
  for (let sent = PIPELINE; sent <= count; sent += PIPELINE) {
    socket.write('GET / HTTP/1.1\r\nhost: bench\r\n\r\n'.repeat(PIPELINE))
    // eslint-disable-next-line no-unmodified-loop-condition
    while (answered < sent) await once(socket, 'data')
  }
  socket.destroy()
}

/** Lets the work of `requests` requests pile up behind a stuck one, then releases it. */
async function measure (requests: number, callbacks: number): Promise<{ microseconds: number, bytes: number }> {
  const app = Fastify().register(deferPlugin, { concurrency: 1, maxPending: Infinity, timeout: 0 })
  const names = Array.from({ length: callbacks }, (_, at) => `callback ${at}`)
  let release!: () => void
  const stuck = new Promise<void>((resolve) => { release = resolve })
  app.get('/', async (request) => {
    for (const name of names) request.defer(() => stuck, callbacks > 1 ? name : null)
    return '#'
  })
  await app.listen({ host: '127.0.0.1', port: 0 })

  const before = heapUsed()
  const filling = performance.now()
  await send(app, requests)
  const filled = performance.now()
  const bytes = heapUsed() - before
  const draining = performance.now()
  release()
  await app.close()
  const milliseconds = filled - filling + performance.now() - draining

  const { completed } = app.deferStats()
  if (completed !== requests * callbacks) throw new Error(`${completed} of ${requests * callbacks} callbacks ran`)
  return { microseconds: milliseconds * 1000 / completed, bytes: bytes / completed }
}

async function row (size: number, requests: number, callbacks: number): Promise<string[]> {
  const results = []
  for (let round = 0; round < ROUNDS; round++) results.push(await measure(requests, callbacks))
  return [size.toLocaleString('en'), median(results.map(({ microseconds }) => microseconds)).toFixed(2), median(results.map(({ bytes }) => bytes)).toFixed(0)]
}

async function main (): Promise<void> {
  printMachine()
  await measure(20_000, 5) // warm-up
  printTable(`200 requests, median of ${ROUNDS} rounds`, ['Named callbacks in a request', 'µs per callback', 'Bytes per callback'],
    [await row(100, 200, 100), await row(1_000, 200, 1_000)])
  printTable(`One callback each, median of ${ROUNDS} rounds`, ['Pending requests', 'µs per request', 'Bytes per request'],
    [await row(10_000, 10_000, 1), await row(100_000, 100_000, 1)])
}

main()
