import { execFile, spawn, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { cpus } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import type { Reading } from './server'
import { variants, type VariantName } from './variants'

export const SERVER_CORE = '0'
export const LOAD_CORE = '1'

export const run = promisify(execFile)

export function median (values: number[]): number {
  return quantile(values, 0.5)
}

export function quantile (values: number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length * share)]!
}

/** "median (lowest to highest)" */
export function spread (values: number[], digits: number): string {
  return `${median(values).toFixed(digits)} (${Math.min(...values).toFixed(digits)} to ${Math.max(...values).toFixed(digits)})`
}

export function printTable (title: string, head: string[], rows: string[][]): void {
  console.log(`\n${title}\n`)
  for (const cells of [head, head.map(() => '---'), ...rows]) console.log(`| ${cells.join(' | ')} |`)
}

export function printMachine (): void {
  console.log(`Node ${process.version}, Fastify ${require('fastify/package.json').version}, ${cpus().length} cores of ${cpus()[0]!.model}`)
}

/** A variant's server, in a new process that is pinned to the servers' core. */
export class Server {
  readonly name: VariantName
  readonly port: number
  readonly #child: ChildProcess

  private constructor (name: VariantName, child: ChildProcess, port: number) {
    this.name = name
    this.#child = child
    this.port = port
  }

  static async start (name: VariantName): Promise<Server> {
    const command = [process.execPath, '--require', 'tsx/cjs', join(__dirname, 'server.ts'), name]
    const child = spawn('taskset', ['-c', SERVER_CORE, ...command], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] })
    const [{ port }] = await once(child, 'message')
    return new Server(name, child, port)
  }

  /** Throws unless every request so far has had its work done. */
  async read (): Promise<Reading> {
    this.#child.send('read')
    const [reading] = await once(this.#child, 'message') as [Reading]
    const expected = reading.requests * variants[this.name].workPerRequest
    if (reading.work !== expected) throw new Error(`${this.name} ran ${reading.work} pieces of work, not ${expected}`)
    return reading
  }

  /** Keeps the server saturated, and returns the requests per second. */
  async load (seconds: number, connections = 32): Promise<number> {
    const { stdout } = await run('taskset', ['-c', LOAD_CORE, 'wrk', '-t1', `-c${connections}`, `-d${seconds}s`, `http://127.0.0.1:${this.port}/`])
    if (stdout.includes('Non-2xx')) throw new Error(`${this.name} failed requests:\n${stdout}`)
    return Number(/Requests\/sec:\s+([\d.]+)/.exec(stdout)![1])
  }

  async stop (): Promise<void> {
    this.#child.disconnect()
    await once(this.#child, 'exit')
  }
}

/** Measures `rounds` times, each time with new processes, and returns each variant's results. */
export async function inRounds<Result> (names: VariantName[], rounds: number, measure: (servers: Server[]) => Promise<Result[]>): Promise<Result[][]> {
  const results = names.map((): Result[] => [])
  for (let round = 0; round < rounds; round++) {
    const servers = await Promise.all(names.map(Server.start))
    try {
      (await measure(servers)).forEach((result, index) => results[index]!.push(result))
    } finally {
      await Promise.all(servers.map((server) => server.stop()))
    }
  }
  return results
}

/** Each round's `a` divided by the same round's `b`. */
export function ratios (a: number[], b: number[]): number[] {
  return a.map((value, round) => value / b[round]!)
}
