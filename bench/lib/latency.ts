import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { connect } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { inRounds, median, printTable, quantile, ratios, SERVER_CORE, spread, type Server } from './harness'
import type { VariantName } from './variants'

// For all variants together. More would saturate their one core, and measure the queue in front of it.
const REQUESTS_PER_SECOND = 1_600
const SECONDS = 15
const SHARES = [0.5, 0.9, 0.99]
const CONNECTIONS = 16
const REQUEST = 'GET / HTTP/1.1\r\nhost: bench\r\n\r\n'

/** Sends when told to, whether or not earlier requests have been answered, and times each from when it was due. */
async function openClient ({ port }: Server) {
  const latencies: number[] = []
  const lanes = await Promise.all(Array.from({ length: CONNECTIONS }, async () => {
    const socket = connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1')
    const due: number[] = []
    socket.on('data', (text: string) => {
      for (const since of due.splice(0, text.split('"world"}').length - 1)) latencies.push(performance.now() - since)
    })
    await once(socket, 'connect')
    return { socket, due }
  }))
  let sent = 0
  return {
    send (due: number) {
      const lane = lanes[sent++ % CONNECTIONS]!
      lane.due.push(due)
      lane.socket.write(REQUEST)
    },
    async finish () {
      for (const { socket, due } of lanes) {
        while (due.length > 0) await once(socket, 'data')
        socket.destroy()
      }
      return latencies
    }
  }
}

async function atFixedRate (servers: Server[], seconds: number): Promise<number[][]> {
  const clients = await Promise.all(servers.map(openClient))
  // A virtual core that halts can take milliseconds to wake. This keeps it up, and yields to any server at once.
  const spinner = spawn('taskset', ['-c', SERVER_CORE, 'chrt', '--idle', '0', 'timeout', String(seconds), 'sh', '-c', 'while :; do :; done'])
  const spun = once(spinner, 'exit')
  const start = performance.now()
  let turn: typeof clients = []
  for (let sent = 0; sent < REQUESTS_PER_SECOND * seconds; sent++) {
    // A new order for each turn, or a server would always queue behind the same neighbour.
    if (turn.length === 0) turn = [...clients]
    const due = start + sent * 1000 / REQUESTS_PER_SECOND
    while (performance.now() < due) await nextTurn()
    turn.splice(Math.floor(Math.random() * turn.length), 1)[0]!.send(due)
  }
  await spun
  return Promise.all(clients.map((client) => client.finish()))
}

/** Compares the 99th percentile of latency with that of the first variant, all at the same request rate. */
export async function compareLatency (names: VariantName[], rounds: number): Promise<void> {
  const results = await inRounds(names, rounds, async (servers) => {
    await Promise.all(servers.map((server) => server.load(2 * names.length)))
    await atFixedRate(servers, 5)
    const latencies = await atFixedRate(servers, SECONDS)
    await Promise.all(servers.map((server) => server.read()))
    return latencies.map((values) => SHARES.map((share) => quantile(values, share)))
  })

  const column = (variant: number, at: number): number[] => results[variant]!.map((round) => round[at]!)
  printTable(`Latency at ${Math.round(REQUESTS_PER_SECOND / names.length)} requests a second each, median of ${rounds} rounds`, ['Variant', 'p50, ms', 'p90, ms', 'p99, ms', `p99 against ${names[0]} (range)`],
    names.map((name, index) => [name, ...SHARES.map((_, at) => median(column(index, at)).toFixed(2)), spread(ratios(column(index, 2), column(0, 2)), 2)]))
}
