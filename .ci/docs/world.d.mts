// What the docs' snippets take for granted: the reader's own app, and the imports of an earlier snippet.
import type { AsyncLocalStorage } from 'node:async_hooks'
import type {} from '@fastify/csrf-protection'
import type {} from '@fastify/jwt'
import type { Meter } from '@opentelemetry/api'
import type { Queue } from 'bullmq'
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
  const jobs: queueModule.QueueOptions['jobs']
  const connection: string, schema: string, resolvers: {}
  const db: Knex
  const queue: Queue
  const currentTransaction: AsyncLocalStorage<Knex.Transaction>
  const meter: Meter
  const assert: { deepEqual (a: unknown, b: unknown): void }
  const orders: Service, audit: Service, search: Service, prices: Service, messages: Service, mailer: Service
  const AppModule: new () => object
  function importOrders (): Promise<number>
  function makeThumbnails (path: string): Promise<void>
  function roleOf (request: unknown): string
  function withRetries<Result> (fn: () => Promise<Result>): Promise<Result>
}
