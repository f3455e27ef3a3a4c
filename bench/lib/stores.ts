import Fastify, { type FastifyInstance } from 'fastify'
import deferPlugin from 'fastify-defer'
import queuePlugin from 'fastify-defer/queue'

export type StoreServer = { url: string } & Record<'start' | 'stop', () => Promise<void>> & Record<'freeze' | 'thaw', () => void>

type Start = (owner: { teardown (stop: () => Promise<void>): void }, redisArgs?: string[]) => Promise<StoreServer>

const postgres = require('../../test/helpers/postgres')

const starts = { Redis: require('../../test/helpers/redis').startRedis as Start, PostgreSQL: postgres.startPostgres as Start }

export type StoreName = keyof typeof starts

export const query: (url: string, text: string) => Promise<any[]> = postgres.query

/** Runs `use` against a new, empty server. */
export async function withStore<Result> (store: StoreName, use: (url: string, server: StoreServer) => Promise<Result>, redisArgs?: string[]): Promise<Result> {
  let stop!: () => Promise<void>
  const server = await starts[store]({ teardown (given) { stop = given } }, redisArgs)
  return use(server.url, server).finally(stop)
}

/** An app whose queue has so many waiting jobs. */
export async function filledApp (connection: string | undefined, count: number, enqueueTimeout = 30_000): Promise<FastifyInstance> {
  const app = Fastify({ logger: { level: 'silent' } })
  await app.register(deferPlugin, { maxCallbacks: Infinity }).register(queuePlugin, { jobs: { work () {} }, ...(connection !== undefined && { connection }), enqueueTimeout })
  const options = connection === undefined ? { delay: 3_600_000 } : {} // in process they would run
  await app.runWithDefer(() => { for (let orderId = 0; orderId < count; orderId++) queuePlugin.dispatch('work', { orderId }, options) })
  return app
}
