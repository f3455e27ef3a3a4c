'use strict'

const { journal, queueApp, startWorker } = require('./queue')
const { needsPostgres, startPostgres } = require('./postgres')
const { needsRedis, startRedis } = require('./redis')

async function inProcess (t, jobs, options, serverOptions) {
  const reports = journal()
  const app = await queueApp(t, { jobs }, { concurrency: 1, ...options, onError: (error, details) => reports.add({ error, ...details }) }, serverOptions)
  return { app, reports }
}

/** One server for the whole file, and a queue for each test. */
function onServer (root, startServer) {
  let server
  let queues = 0
  const connect = async () => ({ connection: (await (server ??= startServer(root))).url, queueName: `queue-${queues++}`, enqueueTimeout: 20_000 })
  async function start (t, jobs, options, serverOptions) {
    const shared = { jobs, ...await connect() }
    const { reports } = await startWorker(t, { ...shared, concurrency: options?.concurrency })
    return { app: await queueApp(t, shared, options, serverOptions), reports }
  }
  return [start, connect]
}

/**
 * For each store: its name, the options for its tests, a function that returns an app and the reports of whatever
 * runs its jobs, one at a time, and one that returns the plugin's options for an empty queue.
 */
function everyStore (root) {
  return [['in process', {}, inProcess, () => ({})], ['on Redis', needsRedis, ...onServer(root, startRedis)], ['on PostgreSQL', needsPostgres, ...onServer(root, startPostgres)]]
}

/** An app with a job `note`. `noted()` returns all the notes, by waiting for one more that is dispatched last. */
async function notingApp (t, start, ...args) {
  const notes = journal()
  const { app } = await start(t, { note: (text) => notes.add(text) }, ...args)
  async function noted () {
    await app.drainDeferred()
    await app.dispatch('note', 'last')
    await notes.until((entries) => entries.includes('last'))
    return notes.entries.splice(0).slice(0, -1)
  }
  return { app, noted, notes }
}

module.exports = { everyStore, notingApp }
