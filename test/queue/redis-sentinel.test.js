'use strict'

const { once } = require('node:events')
const net = require('node:net')
const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const { endForGood } = require('../../dist/lib/queue/redis/client')
const { lowerLimits } = require('../helpers/limits')
const { HOST } = require('../helpers/client')
const { inspectQueue, journal, shop, startWorker } = require('../helpers/queue')
const { adminOf, needsRedis, startRedis, startSentinel } = require('../helpers/redis')
const { sideBySide } = require('../helpers/side-by-side')
const { errorsIn, eventually, workingQueue } = require('../helpers/working-queue')

lowerLimits(tap, { answerTimeout: 10_000 })
const { test } = sideBySide(tap, 4)

test('the queue follows a planned failover at once, unless failoverDetector is false', needsRedis, async (t) => {
  const { primary, replica, connection, failOver } = await startSentinel(t)
  const following = { options: await workingQueue(t, connection) }
  for (const name of ['ioredis', 'ioredis5']) {
    const { Redis } = require(name)
    following[`a client of ${name}`] = await workingQueue(t, new Redis({ ...connection, lazyConnect: true }))
  }
  const staying = await workingQueue(t, { ...connection, failoverDetector: false })

  await failOver()

  const newPrimary = adminOf(t, replica)
  for (const [form, { dispatch, ran, queueName }] of Object.entries(following)) {
    // The announcement reaches each client on a connection of its own, so this one may not have read it yet.
    await dispatch('at the announcement')
    await dispatch('after it', { id: 'after' })
    t.equal(await newPrimary.exists(`bull:${queueName}:id-after`), 1, `with ${form}, the new primary has the job`)
    await t.resolves(ran.until((entries) => entries.includes('after it')), `with ${form}, the worker runs it`)
  }

  await staying.dispatch('after it', { delay: 60_000 })
  t.equal(await inspectQueue(t, primary, staying.queueName).getDelayedCount(), 1, 'without the detector it does not')
})

test('a sentinel that is silent does not keep the queue from asking the next', needsRedis, async (t) => {
  const silent = await startRedis(t)
  const { connection } = await startSentinel(t)
  silent.freeze()
  const sentinels = [{ host: HOST, port: silent.port }, ...connection.sentinels]
  const { dispatch, ran } = await workingQueue(t, { ...connection, sentinels })
  await dispatch('stored')
  t.strictSame(await ran.until(1), ['stored'])
})

test('a client of ioredis 5 that is ended as it connects leaves the sentinel', needsRedis, async (t) => {
  const { primary, sentinel, connection } = await startSentinel(t)
  const { Redis } = require('ioredis5')
  const { createConnection } = net
  t.capture(net, 'createConnection', (address, ...rest) => {
    if (address.port === primary.port) process.nextTick(endForGood, client)
    return createConnection(address, ...rest)
  })
  const client = new Redis({ ...connection, failoverDetector: true, enableReadyCheck: false })
  await once(client, 'end')

  // A subscription that is left behind begins within moments, and no event shows that none has.
  await sleep(200)
  t.notMatch(await adminOf(t, sentinel).client('LIST'), /\bsub=1/)
})

test('unreachable sentinels are logged once, although each retry has another message', needsRedis, async (t) => {
  const { sentinel, connection: reachable } = await startSentinel(t)
  await sentinel.stop()
  const retries = journal()
  function sentinelRetryStrategy (attempt) {
    retries.add(attempt)
    return attempt
  }
  const connection = { ...reachable, sentinelRetryStrategy }
  const app = await shop(t, connection)
  await app.ready()
  const { worker, logs } = await startWorker(t, { jobs: {}, connection })

  await retries.until(60)
  t.match(errorsIn(logs), { length: 1, 0: /All sentinels are unreachable/ })
  t.match(app.logs, { length: 1, 0: { err: { message: /All sentinels are unreachable/ } } })
  t.equal(worker.isHealthy, false)

  await sentinel.start()
  await t.resolves(eventually(() => worker.isHealthy))
})
