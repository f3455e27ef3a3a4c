// npm run bench:boot: the time to get ready with many sibling scopes that each register the plugin.
import Fastify from 'fastify'
import deferPlugin from 'fastify-defer'
import { median, printMachine, printTable } from './lib/harness'

const [SCOPES, ROUTES, ROUNDS] = [500, 20, 3]

async function boot (withPlugin: boolean): Promise<number> {
  const start = performance.now()
  const app = Fastify()
  for (let at = 0; at < SCOPES; at++) {
    app.register(async (scope) => {
      if (withPlugin) await scope.register(deferPlugin)
      for (let route = 0; route < ROUTES; route++) scope.get(`/${route}`, () => '')
    }, { prefix: `/${at}` })
  }
  await app.ready()
  return performance.now() - start
}

async function main (): Promise<void> {
  const times: number[][] = [[], []]
  for (let round = 0; round < 2 * ROUNDS; round++) times[round % 2]!.push(await boot(round % 2 === 1))
  printMachine()
  printTable(`${SCOPES} scopes of ${ROUTES} routes, median of ${ROUNDS} rounds`, ['Variant', 'ms'], ['bare Fastify', 'fastify-defer'].map((name, at) => [name, median(times[at]!).toFixed(0)]))
}

main()
