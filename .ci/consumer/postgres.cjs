'use strict'

// Stores and runs a job with the pg that is installed here, directly and behind PgBouncer.
// Its argument is the path of the tests' helper, which starts the servers.

const assert = require('node:assert/strict')
const { EventEmitter, once } = require('node:events')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const queuePlugin = require('fastify-defer/queue')

const { startPgBouncer, startPostgres } = require(process.argv[2])

async function runJob (connection) {
  const runs = new EventEmitter()
  const app = Fastify()
  app.register(deferPlugin)
  app.register(queuePlugin, {
    jobs: { note: (text) => runs.emit('run', text) },
    connection,
    enqueueTimeout: 20_000,
    worker: true
  })
  await app.ready()

  try {
    const running = once(runs, 'run', { signal: AbortSignal.timeout(30_000) })
    await app.dispatch('note', 'stored')
    assert.deepEqual(await running, ['stored'])
  } finally {
    await app.close()
  }
}

async function main () {
  const teardowns = []
  const scope = { teardown: (fn) => teardowns.unshift(fn) }
  try {
    const { url } = await startPostgres(scope)
    await runJob(url)
    await runJob(await startPgBouncer(scope, url, 'transaction'))
  } finally {
    for (const teardown of teardowns) await teardown()
  }
}

main()
