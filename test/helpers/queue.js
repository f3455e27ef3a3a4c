'use strict'

const { EventEmitter, once } = require('node:events')
const { setTimeout: sleep } = require('node:timers/promises')
const { Queue, QueueEvents } = require('bullmq')
const queuePlugin = require('fastify-defer/queue')
const { buildApp } = require('./app')
const { HOST } = require('./client')

/** The pause between two questions of `askUntil`. Without it, the asking takes the CPU from what it waits for. */
const POLL_INTERVAL = 3

const POLL_TIMEOUT = 30_000

/** A list that a test can wait on. */
function journal () {
  const events = new EventEmitter()
  const entries = []

  function add (entry) {
    entries.push(entry)
    events.emit('entry')
  }

  /** Resolves to the entries. `goal` is the number of entries to wait for, or a function that accepts them. */
  async function until (goal) {
    const isReached = typeof goal === 'number' ? () => entries.length >= goal : () => goal(entries)
    while (!isReached()) await once(events, 'entry')
    return entries
  }

  return { entries, add, until }
}

/** Waits for a state of a server that no event announces. Resolves to the first truthy answer. */
async function askUntil (ask) {
  const giveUpAt = Date.now() + POLL_TIMEOUT
  while (Date.now() < giveUpAt) {
    const answer = await ask()
    if (answer) return answer
    await sleep(POLL_INTERVAL)
  }
  throw new Error(`never true: ${ask}`)
}

/** Waits until a job is in `state`, and resolves to its record. */
function jobIn (app, id, state) {
  return askUntil(async () => {
    const job = await app.getJob(id)
    return job?.state === state ? job : undefined
  })
}

/**
 * Stops the clock for a worker's pauses of one second after a failure.
 * Returns a journal, in which each entry is the function that ends one pause.
 */
function holdRetries (t) {
  const pauses = journal()
  const { setTimeout } = global
  t.capture(global, 'setTimeout', (callback, ms, ...args) => {
    if (ms === 1_000) return pauses.add(callback)
    return setTimeout(callback, ms, ...args)
  })
  return pauses
}

/** An app with both plugins. `options` are those of the core plugin, and `serverOptions` those of Fastify. */
async function queueApp (t, queueOptions, options, serverOptions) {
  const app = await buildApp(t, options, serverOptions)
  await app.register(queuePlugin, queueOptions)
  return app
}

/** An app whose route `/` dispatches the job `work`, and whose route `/health` needs no queue. */
async function shop (t, connection, options) {
  const app = await queueApp(t, { jobs: { work () {} }, connection, ...options })
  app.get('/', async (request) => {
    request.dispatch('work', { card: 'payload-secret' })
    return 'stored'
  })
  app.get('/health', async () => 'up')
  return app
}

/** Asserts that a shop refuses the request that has a job, and still answers the other. */
async function assertUnavailable (t, app) {
  const refused = await app.inject('/')
  t.match(refused.json(), { statusCode: 503, code: 'FST_DEFER_QUEUE_UNAVAILABLE' })
  const health = await app.inject('/health')
  t.equal(health.body, 'up')
}

/** Asserts that a shop soon stores a job. It needs no pause, since each failed request waits for a reconnect. */
async function assertRecovers (t, app) {
  let response
  for (let tries = 0; tries < 20; tries++) {
    response = await app.inject('/')
    if (response.body === 'stored') break
  }
  t.equal(response.body, 'stored')
}

/** A logger that adds each line to the journal `logs`. */
function loggerInto (logs) {
  const writerOf = (level) => (fields, msg) => {
    const hasFields = typeof fields !== 'string'
    logs.add(hasFields ? { level, ...fields, msg } : { level, msg: fields })
  }
  return { error: writerOf('error'), warn: writerOf('warn'), info: writerOf('info'), debug: writerOf('debug') }
}

/** A worker whose `onError` reports and log lines are kept in journals. It is closed with the test. */
async function startWorker (t, options) {
  const reports = journal()
  const logs = journal()
  const onError = (error, details) => reports.add({ error, ...details })
  const worker = await queuePlugin.createWorker({ log: loggerInto(logs), onError, ...options })
  t.teardown(() => worker.close())
  // A new worker's last line says that it has started. The tests look at what else it logs.
  logs.entries.pop()
  return { worker, reports, logs }
}

/** BullMQ's own view of a queue on Redis. It is closed with the test. */
function inspectQueue (t, { port }, name = 'fastify-defer', Class = Queue, options) {
  const queue = new Class(name, { connection: { host: HOST, port }, ...options })
  t.teardown(() => queue.close())
  return queue
}

/** A journal of the ids of the jobs that complete. It includes those that have completed already. */
function completions (t, redis) {
  const completed = journal()
  const events = inspectQueue(t, redis, 'fastify-defer', QueueEvents, { lastEventId: '0' })
  events.on('completed', ({ jobId }) => completed.add(jobId))
  return completed
}

module.exports = {
  journal,
  askUntil,
  jobIn,
  holdRetries,
  queueApp,
  shop,
  assertUnavailable,
  assertRecovers,
  startWorker,
  inspectQueue,
  completions
}
