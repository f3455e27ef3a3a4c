// What the docs' snippets take for granted: the reader's own app, and the imports of an earlier snippet.
import type { AsyncLocalStorage } from 'node:async_hooks'
import type { Meter } from '@opentelemetry/api'
import type { FastifyInstance, RouteHandlerMethod } from 'fastify'
import type deferModule from 'fastify-defer'
import type middlewareModule from 'fastify-defer/middleware'
import type queueModule from 'fastify-defer/queue'
import type { Knex } from 'knex'

type Service = Record<string, (...args: any[]) => Promise<any>>

declare global {
  const deferPlugin: typeof deferModule
  const middlewarePlugin: typeof middlewareModule
  const queuePlugin: typeof queueModule
  type MiddlewareFunction = middlewareModule.MiddlewareFunction

  const app: FastifyInstance, api: FastifyInstance
  const handler: RouteHandlerMethod
  const session: MiddlewareFunction, auth: MiddlewareFunction
  const jobs: queueModule.QueueOptions['jobs']
  const connection: string, schema: string, resolvers: {}
  const db: Knex
  const currentTransaction: AsyncLocalStorage<Knex.Transaction>
  const meter: Meter
  const assert: { equal (a: unknown, b: unknown): void, deepEqual (a: unknown, b: unknown): void }
  const orders: Service, audit: Service, search: Service, prices: Service, messages: Service, metrics: Service, mailer: Service & { sent: unknown[] }
  const AppModule: new () => object
  function dropTempFiles (): void
  function importOrders (): Promise<number>
  function makeThumbnails (path: string): Promise<void>
  function roleOf (request: unknown): string
  function withRetries<Result> (fn: () => Promise<Result>): Promise<Result>
}
