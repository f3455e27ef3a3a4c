// NestJS brings a copy of Fastify of its own, with types that know nothing of ours.
import type { NestFastifyApplication } from '@nestjs/platform-fastify'
import { initTRPC } from '@trpc/server'
import deferPlugin, { deferTransaction } from 'fastify-defer'
import middlewarePlugin from 'fastify-defer/middleware'
import queuePlugin from 'fastify-defer/queue'

declare const nest: NestFastifyApplication
await nest.register(deferPlugin, { ambient: true })
await nest.register(middlewarePlugin, { hook: 'onRequest' })
await nest.register(queuePlugin, { jobs: {} })
// @ts-expect-error the options are still checked
await nest.register(deferPlugin, { ambient: 'yes' })

initTRPC.create().procedure.use(({ next }) => deferTransaction(next, { succeeded: (result) => result.ok }))
