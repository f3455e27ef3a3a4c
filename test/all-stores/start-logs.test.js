'use strict'

// What an app and a worker say at `info` when they start.

const tap = require('tap')
const { createWorker } = require('fastify-defer/queue')
const { queueApp } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

const jobs = { work () {} }

let redis
const connect = async () => ({ connection: (await (redis ??= startRedis(tap))).url, queueName: 'mail' })

/** The lines that an app logs during its boot. */
async function bootLog (t, options) {
  const lines = []
  const stream = { write: (line) => lines.push(JSON.parse(line)) }
  const app = await queueApp(t, { jobs, ...options }, {}, { logger: { level: 'info', stream } })
  await app.ready()
  return lines
}

tap.test('an app with a connection and no worker says that its jobs wait for one elsewhere', needsRedis, async (t) => {
  const lines = await bootLog(t, await connect())

  t.match(lines, { length: 1, 0: { level: 30, msg: /no worker.*queue 'mail' wait for one elsewhere/ } })
})

tap.test('an app with a worker says on which queue that has started', needsRedis, async (t) => {
  const lines = await bootLog(t, { worker: true, ...await connect() })

  t.match(lines, { length: 1, 0: { level: 30, msg: /a worker has started on the queue 'mail' in Redis/ } })
})

tap.test('an app whose jobs run in process, or are fake, says nothing', async (t) => {
  t.strictSame(await bootLog(t, { worker: true }), [])
  t.strictSame(await bootLog(t, { fake: true, connection: 'redis://127.0.0.1:1' }), [])
})

tap.test('an app without a logger prints nothing, with or without a worker', needsRedis, async (t) => {
  const printed = t.capture(console, 'error')

  for (const worker of [false, true]) {
    const app = await queueApp(t, { jobs, worker, ...await connect() }, {}, { logger: false })
    await app.ready()
  }

  t.strictSame(printed.args(), [])
})

tap.test('a worker of its own that has no log prints one line to standard error', needsRedis, async (t) => {
  const printed = t.capture(console, 'error')

  const worker = await createWorker({ jobs, ...await connect() })
  t.teardown(() => worker.close())

  t.strictSame(printed.args(), [['%s', '[info]', "fastify-defer: a worker has started on the queue 'mail' in Redis"]])
})
