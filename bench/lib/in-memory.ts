// Serves a number of requests with one variant, over sockets that never reach the kernel.
import { Duplex } from 'node:stream'
import Fastify from 'fastify'
import './keep-tick'
import { counters, variants, type Variant, type VariantName } from './variants'

const CONNECTIONS = 32
const REQUEST = Buffer.from('GET / HTTP/1.1\r\nhost: bench\r\n\r\n')

class MemorySocket extends Duplex {
  readonly remoteAddress = '127.0.0.1'
  override _read (): void {}
  override _write (_chunk: unknown, _encoding: string, done: () => void): void { done() }
  override _writev (_chunks: unknown, done: () => void): void { done() }
  setTimeout (): this { return this }
}

async function main (): Promise<void> {
  const variant: Variant = variants[process.argv[2] as VariantName]
  const requests = Number(process.argv[3])
  const app = Fastify()
  await variant.setup(app)
  await app.ready()
  const sockets = Array.from({ length: CONNECTIONS }, () => new MemorySocket({ decodeStrings: false }))
  for (const socket of sockets) app.server.emit('connection', socket)

  // Each connection sends one request in each turn of the event loop.
  await new Promise<void>((resolve) => setImmediate(function round () {
    if (counters.requests >= requests) return setImmediate(resolve)
    for (const socket of sockets) socket.push(REQUEST)
    setImmediate(round)
  }))
  await app.close()
  if (counters.requests !== requests || counters.work !== requests * variant.workPerRequest) throw new Error(`Unexpected counts: ${JSON.stringify(counters)}`)
}

main()
