// npm run bench -- [--rounds 7] [suite ...]
import { parseArgs } from 'node:util'
import { compareCpu } from './lib/cpu'
import { LOAD_CORE, printMachine, run } from './lib/harness'
import { compareLatency } from './lib/latency'

const peers = ['bare Fastify', 'hand-written onResponse hook', '@poppinss/defer', 'p-queue with a timeout'] as const
const ours = ['fastify-defer, one callback', 'fastify-defer, ambient'] as const

const suites: Record<string, (rounds: number) => Promise<void>> = {
  cpu: (rounds) => compareCpu([...peers, 'fastify-defer, idle', ...ours], rounds),
  latency: (rounds) => compareLatency(['fastify-defer, idle', 'fastify-defer, 50 ms of I/O', ...ours, ...peers], rounds)
}

async function main (): Promise<void> {
  const { values, positionals } = parseArgs({ allowPositionals: true, options: { rounds: { type: 'string', default: '7' } } })
  const rounds = Number(values.rounds)
  const names = positionals.length > 0 ? positionals : Object.keys(suites)
  if (!Number.isInteger(rounds) || rounds < 1 || !names.every((name) => Object.hasOwn(suites, name))) {
    throw new Error(`Usage: npm run bench -- [--rounds 7] [${Object.keys(suites).join('] [')}]`)
  }
  await run('which', ['wrk', 'taskset']).catch(() => {
    throw new Error('The benchmark needs Linux, two cores, wrk and taskset. On Debian: apt-get install wrk util-linux')
  })

  await run('taskset', ['-a', '-p', '-c', LOAD_CORE, String(process.pid)])
  printMachine()
  for (const name of names) await suites[name]!(rounds)
}

main()
