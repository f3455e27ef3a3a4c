import assert from 'node:assert/strict'
import deferPlugin, { defer, DeferredCallback, DeferredCallbackCollection, deferTransaction, fastifyDefer, runWithDefer } from 'fastify-defer'
import middlewarePlugin, { fastifyMiddleware } from 'fastify-defer/middleware'
import queuePlugin, { createWorker, dispatch, fastifyQueue } from 'fastify-defer/queue'
import exercise from './exercise.cjs'

assert.deepEqual([fastifyDefer, fastifyMiddleware, fastifyQueue], [deferPlugin, middlewarePlugin, queuePlugin])
for (const value of [DeferredCallback, DeferredCallbackCollection, deferTransaction, runWithDefer, createWorker, dispatch]) assert.equal(typeof value, 'function')

await exercise({ deferPlugin, defer, middlewarePlugin, queuePlugin })
