// npm run bench -- [--rounds 5] [suite ...]
import { parseArgs } from 'node:util'
import { compareCpu } from './lib/cpu'
import { compareDraining } from './lib/drain'
import { LOAD_CORE, printMachine, run, SERVER_CORE } from './lib/harness'
import { compareInstructions } from './lib/instructions'
import { compareLatency } from './lib/latency'
import { timeOperating } from './lib/operating'
import { compareThroughput } from './lib/throughput'

const peers = ['bare Fastify', 'hand-written onResponse hook', '@poppinss/defer', 'p-queue with a timeout'] as const
const ours = ['fastify-defer, idle', 'fastify-defer, one callback', 'fastify-defer, ambient'] as const

const suites: Record<string, (rounds: number) => Promise<void>> = {
  async instructions (rounds) {
    await compareInstructions(['empty onResponse hook', 'bare Fastify', ...ours], rounds)
    await compareInstructions(['six async hooks', 'three layers'], rounds)
    await compareInstructions(['three hooks beside the main plugin', 'three hooks through fromHook'], rounds)
  },
  cpu: (rounds) => compareCpu([...peers, ...ours], rounds),
  latency: (rounds) => compareLatency([...peers, ...ours], rounds),
  'slow-work': (rounds) => compareLatency(['fastify-defer, idle', 'fastify-defer, 50 ms of I/O', 'hand-written onResponse hook, 50 ms of I/O'], rounds),
  logging: (rounds) => compareCpu(['bare Fastify, logging', 'fastify-defer, idle, logging', 'fastify-defer, one callback, logging'], rounds),
  async middleware (rounds) {
    await compareCpu(['six async hooks', 'three layers'], rounds)
    await compareCpu(['fastify-defer, idle', 'middleware plugin, route without layers'], rounds)
  },
  async queue (rounds) {
    await compareThroughput('Redis', ['one awaited queue.add()', 'one dispatch()'], rounds)
    await compareThroughput('Redis', ['five awaited queue.add()', 'five dispatch()'], rounds)
  },
  postgres: (rounds) => compareThroughput('PostgreSQL', ['one awaited queue.add()', 'one dispatch()'], rounds),
  async orders (rounds) {
    await compareThroughput('PostgreSQL', ['order, then its job', 'order and job in one transaction', 'order and job with graphile-worker'], rounds, 'in turn')
  },
  async drain (rounds) {
    await compareDraining('Redis', rounds)
    await compareDraining('PostgreSQL', rounds)
  },
  operating: timeOperating
}

async function main (): Promise<void> {
  const { values, positionals } = parseArgs({ allowPositionals: true, options: { rounds: { type: 'string', default: '5' } } })
  const rounds = Number(values.rounds)
  const names = positionals.length > 0 ? positionals : Object.keys(suites)
  if (!Number.isInteger(rounds) || rounds < 1 || !names.every((name) => Object.hasOwn(suites, name))) {
    throw new Error(`Usage: npm run bench -- [--rounds 5] [${Object.keys(suites).join('] [')}]`)
  }
  await run('which', ['wrk', 'taskset', 'redis-server', 'valgrind']).catch(() => {
    throw new Error('The benchmark needs Linux, two cores, wrk, taskset, valgrind, Redis and PostgreSQL. On Debian: apt-get install wrk util-linux valgrind redis-server postgresql')
  })

  printMachine()
  for (const name of names) {
    // Counting instructions needs no quiet core, and takes half as long on two.
    await run('taskset', ['-a', '-p', '-c', name === 'instructions' ? `${SERVER_CORE},${LOAD_CORE}` : LOAD_CORE, String(process.pid)])
    await suites[name]!(rounds)
  }
}

main()
