'use strict'

const { journal, queueApp, startWorker } = require('./queue')
const { needsPostgres, startPostgres } = require('./postgres')
const { needsRedis, startRedis } = require('./redis')

/** The queue in process. Its app runs the jobs itself. */
function inProcess () {
  const connect = () => ({})

  async function start (t, jobs, options, serverOptions) {
    const reports = journal()
    const onError = (error, details) => reports.add({ error, ...details })
    const app = await queueApp(t, { jobs }, { concurrency: 1, ...options, onError }, serverOptions)
    return { app, reports }
  }

  return { start, connect }
}

/** A store on a server. The whole file shares the server, and each test gets a queue and a worker of its own. */
function onServer (root, startServer) {
  let starting
  let queues = 0

  async function connect () {
    starting ??= startServer(root)
    const server = await starting
    return { connection: server.url, queueName: `queue-${queues++}`, enqueueTimeout: 20_000 }
  }

  async function start (t, jobs, options, serverOptions) {
    const queueOptions = { jobs, ...await connect() }
    const { reports } = await startWorker(t, { ...queueOptions, concurrency: options?.concurrency })
    const app = await queueApp(t, queueOptions, options, serverOptions)
    return { app, reports }
  }

  return { start, connect }
}

/**
 * Returns `[name, needs, start, connect]` for each store. The servers stop when the test `root` ends.
 *
 * - `needs` are the options for a test, which skip it if the server is not installed.
 * - `start(t, jobs, options, serverOptions)` resolves to an `app`, and the `reports` of whatever runs its jobs.
 *   They run one at a time, unless `options` has a `concurrency`.
 * - `connect()` gives the queue plugin's options for an empty queue.
 */
function everyStore (root) {
  const stores = [
    { name: 'in process', needs: {}, ...inProcess() },
    { name: 'on Redis', needs: needsRedis, ...onServer(root, startRedis) },
    { name: 'on PostgreSQL', needs: needsPostgres, ...onServer(root, startPostgres) }
  ]
  return stores.map(({ name, needs, start, connect }) => [name, needs, start, connect])
}

/** An app whose job `note` adds its payload to the journal `notes`. `args` go to `start`, after the jobs. */
async function notingApp (t, start, ...args) {
  const notes = journal()
  const { app } = await start(t, { note: (text) => notes.add(text) }, ...args)

  /** Takes all the notes out of the journal. Jobs run in order, so none is missing once a last one has run. */
  async function noted () {
    await app.drainDeferred()
    await app.dispatch('note', 'last')
    await notes.until((entries) => entries.includes('last'))
    const taken = notes.entries.splice(0)
    return taken.slice(0, -1)
  }

  return { app, noted, notes }
}

module.exports = { everyStore, notingApp }
