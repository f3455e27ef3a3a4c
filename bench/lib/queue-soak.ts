import { fork, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance } from 'fastify'
import { filledApp, withStore, type StoreName, type StoreServer } from './stores'

const FAULTS = ['kill an app', 'roll an app', 'kill a worker', 'roll a worker', 'kill the server', 'freeze the server'] as const

/** No worker may be idle for this long beside waiting jobs, once its server answers. */
const IDLE_LIMIT = 35_000
const DRAIN_LIMIT = 180_000

interface Member {
  readonly child: ChildProcess
  url?: string
  /** When it started, or else when it was last seen to have a reason to be idle. */
  excusedAt: number
}

/** Two apps and two workers around one server. */
class Soak {
  readonly counts = { requests: 0, acknowledged: 0, ran: 0, ranTwice: 0, faults: 0 }
  readonly violations: string[] = []
  readonly #server: StoreServer
  readonly #file: string
  readonly #observer: FastifyInstance
  readonly #members: Record<'app' | 'worker', Member[]>
  readonly #acknowledged = new Set<number>()
  #seed: number
  #isLoading = true
  #isWatching = true

  constructor (server: StoreServer, file: string, observer: FastifyInstance, seed: number) {
    this.#server = server
    this.#file = file
    this.#observer = observer
    this.#seed = seed
    this.#members = { app: [this.#start('app'), this.#start('app')], worker: [this.#start('worker'), this.#start('worker')] }
  }

  async run (rounds: number): Promise<void> {
    const background = [this.#watch(), ...[0, 1, 0, 1].map((at) => this.#load(at))]
    try {
      // Each round has every fault once, in an order of its own.
      for (let round = 0; round < rounds; round++) {
        for (const left = [...FAULTS]; left.length > 0; this.counts.faults++) await sleep(1_000 + this.#random(2_000)).then(() => this.#cause(left.splice(this.#random(left.length), 1)[0]!))
      }
      await sleep(IDLE_LIMIT + 5_000) // under load, so that a worker which has stalled shows
      this.#isLoading = false
      await this.#judge()
    } finally {
      this.#isLoading = this.#isWatching = false
      await Promise.all(background)
      for (const { child } of Object.values(this.#members).flat()) child.kill('SIGKILL')
    }
  }

  #random (below: number): number {
    this.#seed = (Math.imul(this.#seed, 1_664_525) + 1_013_904_223) >>> 0
    return Math.floor(this.#seed / 2 ** 32 * below)
  }

  #start (role: string): Member {
    const member: Member = { child: fork(join(__dirname, 'soak-process.ts'), [role, this.#server.url, this.#file], { execArgv: ['--require', 'tsx/cjs'] }), excusedAt: Date.now() }
    member.child.once('message', (url) => { member.url = String(url) }).once('exit', (code) => member.child.killed || this.violations.push(`a ${role} ended by itself, with ${code}`))
    return member
  }

  async #cause (fault: typeof FAULTS[number]): Promise<void> {
    const server = this.#server
    if (fault === 'kill the server') return server.stop().then(() => sleep(this.#random(3_000))).then(server.start).then(() => this.#excuseAll())
    if (fault === 'freeze the server') return sleep(3_000 + this.#random(17_000), server.freeze()).then(server.thaw).then(() => this.#excuseAll())
    const role = fault.endsWith('app') ? 'app' : 'worker'
    const at = this.#random(2)
    const { child } = this.#members[role][at]!
    if (child.kill(fault.startsWith('kill') ? 'SIGKILL' : 'SIGTERM')) await once(child, 'exit')
    this.#members[role][at] = this.#start(role)
  }

  #excuseAll (): void {
    for (const worker of this.#members.worker) worker.excusedAt = Date.now()
  }

  async #load (at: number): Promise<void> {
    for (; this.#isLoading; await sleep(10)) {
      const { url } = this.#members.app[at]!
      if (url === undefined) continue
      const id = ++this.counts.requests
      const response = await fetch(`${url}/${id}`, { method: 'POST', signal: AbortSignal.timeout(10_000) }).catch(() => undefined)
      if (response?.status === 200) this.#acknowledged.add(id)
    }
  }

  /** Each line is an order's id, the worker's process id and the time. */
  #runs (): number[][] {
    return readFileSync(this.#file, 'utf8').split('\n').slice(0, -1).map((line) => line.split(' ').map(Number))
  }

  async #watch (): Promise<void> {
    for (; this.#isWatching; await sleep(1_000)) {
      const counts = await this.#observer.deferQueue.count().catch(() => undefined)
      // Under load there are always jobs for both, even if the other takes them before they are counted.
      if (counts === undefined || (counts.waiting === 0 && !this.#isLoading)) this.#excuseAll()
      const runs = this.#runs()
      for (const worker of this.#members.worker) {
        if (Date.now() - Math.max(worker.excusedAt, runs.findLast(([, pid]) => pid === worker.child.pid)?.[2] ?? 0) < IDLE_LIMIT) continue
        this.violations.push(`a worker was idle for ${IDLE_LIMIT} ms beside waiting jobs`)
        worker.excusedAt = Date.now()
      }
    }
  }

  async #judge (): Promise<void> {
    const queue = this.#observer.deferQueue
    for (const giveUpAt = Date.now() + DRAIN_LIMIT; Date.now() < giveUpAt;) {
      const { waiting, running } = await sleep(1_000).then(queue.count)
      if (waiting + running === 0) break
    }
    const runs = this.#runs()
    const ran = new Set(runs.map(([id]) => id!))
    Object.assign(this.counts, { acknowledged: this.#acknowledged.size, ran: ran.size, ranTwice: runs.length - ran.size })
    if (this.#acknowledged.size === 0) this.violations.push('no request was acknowledged')
    for (const id of this.#acknowledged) if (!ran.has(id)) this.violations.push(`the acknowledged job of request ${id} was lost`)
    for (const id of ran) if (id % 5 === 0) this.violations.push(`a job ran for the failed request ${id}`)
    for (const { id, error } of await queue.list({ state: 'failed' })) this.violations.push(`job ${id} cannot fail, and is stored as failed: ${error}`)
  }
}

/** Kills and rolls apps and workers, and kills and freezes their server, under load. The seed fixes the faults and their times. */
export async function soakQueue (store: StoreName, seed: number, rounds: number): Promise<Pick<Soak, 'counts' | 'violations'>> {
  const folder = mkdtempSync(join(tmpdir(), 'fastify-defer-'))
  const file = join(folder, 'runs')
  writeFileSync(file, '')
  // A Redis that is killed keeps only what it has written to its log.
  const redisArgs = ['--appendonly', 'yes', '--appendfsync', 'always', '--dir', folder]
  return withStore(store, async (url, server) => {
    const observer = await filledApp(url, 0, 2_000)
    const soak = new Soak(server, file, observer, seed)
    await soak.run(rounds).finally(() => observer.close())
    return soak
  }, store === 'Redis' ? redisArgs : undefined).finally(() => rmSync(folder, { recursive: true }))
}
