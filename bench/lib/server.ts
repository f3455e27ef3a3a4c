// One variant as a process of its own. It answers each message from the parent with a reading.
import type { AddressInfo } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import './keep-tick'
import { counters, storedJobs, variants, type Counters, type Variant, type VariantName } from './variants'

export interface Reading extends Counters {
  cpuMicroseconds: number
  port: number
}

async function main (): Promise<void> {
  const variant: Variant = variants[process.argv[2] as VariantName]
  const app = Fastify({ forceCloseConnections: true, logger: variant.logs === true && { file: '/dev/null' } })
  await variant.setup(app)
  await app.listen({ host: '127.0.0.1', port: 0 })

  function report (): void {
    const { user, system } = process.cpuUsage()
    process.send!({ ...counters, cpuMicroseconds: user + system, port: (app.server.address() as AddressInfo).port } satisfies Reading)
  }

  process.on('message', async () => {
    if (app.hasDecorator('drainDeferred')) await app.drainDeferred()
    await sleep(200) // for the variants that cannot say when their work is done
    if (storedJobs.count !== undefined) counters.work = await storedJobs.count()
    report()
  })
  process.on('disconnect', () => app.close())
  report()
}

main()
