'use strict'

const { EventEmitter, once } = require('node:events')
const { Queue, QueueEvents } = require('bullmq')
const queuePlugin = require('fastify-defer/queue')
const { buildApp } = require('./app')
const { HOST } = require('./client')

/** A list that a test can wait on. */
function journal () {
  const grown = new EventEmitter()
  const entries = []
  return {
    entries,
    add (entry) {
      entries.push(entry)
      grown.emit('entry')
    },
    async until (done) {
      while (!(typeof done === 'number' ? entries.length >= done : done(entries))) await once(grown, 'entry')
      return entries
    }
  }
}

async function queueApp (t, queueOptions, options, serverOptions) {
  const app = await buildApp(t, options, serverOptions)
  await app.register(queuePlugin, queueOptions)
  return app
}

/** A worker whose `onError` reports and log lines are kept. It is closed with the test. */
async function startWorker (t, options) {
  const [reports, logs] = [journal(), journal()]
  const write = (level) => (fields, msg) => logs.add({ level, ...(typeof fields === 'string' ? { msg: fields } : { ...fields, msg }) })
  const log = Object.fromEntries(['error', 'warn', 'info', 'debug'].map((level) => [level, write(level)]))
  const worker = await queuePlugin.createWorker({ log, onError: (error, details) => reports.add({ error, ...details }), ...options })
  t.teardown(() => worker.close())
  return { worker, reports, logs }
}

/** BullMQ's own view of the queue. */
function inspectQueue (t, { port }, name = 'fastify-defer', Class = Queue, options) {
  const queue = new Class(name, { connection: { host: HOST, port }, ...options })
  t.teardown(() => queue.close())
  return queue
}

/** The ids of the jobs that have completed, from the start. */
function completions (t, redis) {
  const completed = journal()
  inspectQueue(t, redis, undefined, QueueEvents, { lastEventId: '0' }).on('completed', ({ jobId }) => completed.add(jobId))
  return completed
}

module.exports = { journal, queueApp, startWorker, inspectQueue, completions }
