import type { FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import type { AnyRequest } from '../../types/core'
import type { DispatchOptions, QueueOptions } from '../../types/queue'
import { addJob, assertCore, runOf } from '../add-on'
import { checkPluginOptions } from '../support/validate'
import { runInProcess } from './in-process'
import { createJob, handlerOf } from './job'
import { checkJobs, defaults, PLUGIN, pluginRules } from './options'
import { Producer } from './producer'

const fastifyQueue: FastifyPluginAsync<QueueOptions> = async function fastifyQueue (fastify, given) {
  assertCore(fastify, PLUGIN)
  const { jobs, connection, queueName, enqueueTimeout, maxPayloadBytes } = { ...defaults, ...checkPluginOptions(PLUGIN, given, pluginRules) }
  const handlers = checkJobs(PLUGIN, jobs)
  let producer: Producer | undefined

  fastify.decorateRequest('dispatch', function dispatch (this: AnyRequest, name: string, payload?: unknown, options?: DispatchOptions) {
    const job = createJob(handlers, maxPayloadBytes, name, payload, options)
    const run = runOf(this)
    addJob(run, { name, durable: producer !== undefined }, job.always, () => producer === undefined
      ? runInProcess(run, job, handlerOf(handlers, name))
      : new Promise((resolve, reject) => producer!.store([job], (error) => error === undefined ? resolve() : reject(error))))
  })

  if (connection !== undefined) {
    producer = new Producer(connection, queueName, enqueueTimeout, fastify.log)
    fastify.addHook('onClose', () => producer!.close())
  } else if ('connection' in given) {
    // Most likely an environment variable that is not set.
    fastify.log.warn(`${PLUGIN}: option 'connection' is undefined, so jobs run in this process and are not durable`)
  }
}

export const plugin = fp(fastifyQueue, { name: 'fastify-defer-queue', fastify: '5.x' })
