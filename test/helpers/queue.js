'use strict'

const { EventEmitter, once } = require('node:events')
const { setTimeout: sleep } = require('node:timers/promises')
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

/** For the states of a server that no event announces. Resolves to the first truthy answer. */
async function askUntil (ask) {
  for (const giveUpAt = Date.now() + 30_000; Date.now() < giveUpAt; await sleep(3)) {
    const answer = await ask()
    if (answer) return answer
  }
  throw new Error(`never true: ${ask}`)
}

const jobIn = (app, id, state) => askUntil(() => app.getJob(id).then((job) => job?.state === state && job))

/** Stops the clock for a worker's waits of one second after a failure. Each entry is the function that ends one. */
function holdRetries (t) {
  const waits = journal()
  const { setTimeout } = global
  t.capture(global, 'setTimeout', (fn, ms, ...args) => ms === 1_000 ? waits.add(fn) : setTimeout(fn, ms, ...args))
  return waits
}

async function queueApp (t, queueOptions, options, serverOptions) {
  const app = await buildApp(t, options, serverOptions)
  await app.register(queuePlugin, queueOptions)
  return app
}

/** An app whose route `/` dispatches a job. */
async function shop (t, connection, options) {
  const app = await queueApp(t, { jobs: { work () {} }, connection, ...options })
  app.get('/', async (request) => request.dispatch('work', { card: 'payload-secret' }) && 'stored')
  app.get('/health', async () => 'up')
  return app
}

async function assertUnavailable (t, app) {
  t.match((await app.inject('/')).json(), { statusCode: 503, code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
  t.equal((await app.inject('/health')).body, 'up')
}

/** Each failed request has waited for one attempt to reconnect, so this does not spin. */
async function assertRecovers (t, app) {
  let body
  for (let tries = 0; tries < 20 && body !== 'stored'; tries++) body = (await app.inject('/')).body
  t.equal(body, 'stored')
}

/** A worker whose `onError` reports and log lines are kept. It is closed with the test. */
async function startWorker (t, options) {
  const [reports, logs] = [journal(), journal()]
  const write = (level) => (fields, msg) => logs.add({ level, ...(typeof fields === 'string' ? { msg: fields } : { ...fields, msg }) })
  const log = Object.fromEntries(['error', 'warn', 'info', 'debug'].map((level) => [level, write(level)]))
  const worker = await queuePlugin.createWorker({ log, onError: (error, details) => reports.add({ error, ...details }), ...options })
  t.teardown(() => worker.close())
  // Every worker says last of all that it has started. The tests look at what else it logs.
  logs.entries.pop()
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

module.exports = { journal, askUntil, jobIn, holdRetries, queueApp, shop, assertUnavailable, assertRecovers, startWorker, inspectQueue, completions }
