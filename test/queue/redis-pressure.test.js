'use strict'

const { once } = require('node:events')
const net = require('node:net')
const { inspect } = require('node:util')
const tap = require('tap')
const { latch, never } = require('../helpers/app')
const { HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { startProxy } = require('../helpers/proxy')
const { assertRecovers, assertUnavailable, inspectQueue, journal, shop, startWorker } = require('../helpers/queue')
const { adminOf, needsRedis, startRedis } = require('../helpers/redis')
const { sideBySide } = require('../helpers/side-by-side')
const { errorsIn, eventually, workingQueue } = require('../helpers/working-queue')

const { test, testAlone } = sideBySide(tap, 4)
lowerLimits(tap, { retryDelay: 10, answerTimeout: 10_000 })

let shared
const sharedRedis = () => (shared ??= startRedis(tap))

test('a worker that vanishes while it waits does not keep a job from another', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const admin = adminOf(t, redis)
  const proxy = await startProxy(t, redis)
  const { queueName, ran: ranOnVanished } = await workingQueue(t, proxy.url)
  // Redis wakes the client that has waited longest, which is then the one that has vanished.
  await eventually(async () => (await admin.client('LIST')).includes('cmd=bzpopmin'))
  proxy.silence()
  proxy.isSilent = true

  const ran = journal()
  const other = { jobs: { work: ran.add }, connection: redis.url, queueName, workerOptions: { drainDelay: 0.3 } }
  const { worker } = await startWorker(t, other)
  await eventually(() => worker.isHealthy)
  const app = await shop(t, redis.url, { queueName, enqueueTimeout: 20_000 })
  await app.dispatch('work', 'once')
  t.strictSame(await ran.until(1), ['once'])
  t.strictSame(ranOnVanished.entries, [])
})

test('a worker that vanishes with a job holds up no other, and that job runs elsewhere', needsRedis, async (t) => {
  const redis = await sharedRedis()
  const proxy = await startProxy(t, redis)
  const workerOptions = { lockDuration: 1_000, stalledInterval: 100 }
  const vanishing = await workingQueue(t, proxy.url, { work: never, workerOptions, shutdownTimeout: 0 })
  await vanishing.dispatch('taken')
  await vanishing.ran.until(1)
  proxy.silence()
  proxy.isSilent = true

  const ran = journal()
  const { queueName } = vanishing
  const app = await shop(t, redis.url, { queueName, enqueueTimeout: 20_000 })
  await app.dispatch('work', 'next')
  const other = { jobs: { work: ran.add }, connection: redis.url, queueName, workerOptions: { stalledInterval: 100 } }
  await startWorker(t, other)
  t.strictSame((await ran.until(2)).toSorted(), ['next', 'taken'])
})

for (const [retention, kept] of [[true, 0], [0, 0], [2, 2], [false, 4], [Infinity, 4], [{ count: 1 }, 1]]) {
  test(`removeOnComplete and removeOnFail of ${inspect(retention)} keep ${kept} of 4 jobs`, needsRedis, async (t) => {
    function work (outcome) {
      if (outcome === 'fails') throw new Error('it failed')
    }
    const workerOptions = { removeOnComplete: retention, removeOnFail: retention }
    const { app, dispatch, ran, logs } = await workingQueue(t, (await sharedRedis()).url, { work, workerOptions })
    for (let round = 0; round < 4; round++) {
      await dispatch('succeeds')
      await dispatch('fails', { attempts: 1 })
    }
    await ran.until(8)
    await eventually(async () => (await app.deferQueue.count()).running === 0)
    t.strictSame(await app.deferQueue.count(), { waiting: 0, running: 0, completed: kept, failed: kept })
    t.strictSame(errorsIn(logs).filter((message) => message !== 'it failed'), [])
  })
}

test('a backlog that comes due at once begins to run before all of it is promoted', needsRedis, async (t) => {
  const redis = await sharedRedis()
  const queue = inspectQueue(t, redis, 'backlog')
  // BullMQ promotes a thousand jobs in one script. These were dispatched an hour ago, so they are all due.
  const job = { name: 'work', data: { v: 1 }, opts: { delay: 1, timestamp: Date.now() - 3_600_000 } }
  await queue.addBulk(Array(2_500).fill(job))

  const stillDelayed = journal()
  const work = async () => stillDelayed.add(await queue.getDelayedCount())
  const { worker } = await startWorker(t, { jobs: { work }, connection: redis.url, queueName: 'backlog' })
  t.strictSame((await stillDelayed.until(3)).slice(0, 3), [1_500, 500, 0])
  await worker.close()
})

const failuresToConnect = {
  'a wrong password': { args: ['--requirepass', 'other'], options: { password: 'wrong' } },
  'a missing password': { args: ['--requirepass', 'other'], options: {} },
  'a database that does not exist': { args: [], options: { db: 20 } }
}

for (const [cause, { args, options }] of Object.entries(failuresToConnect)) {
  testAlone(`attempts to connect that fail for ${cause} leave no socket open`, needsRedis, async (t) => {
    const redis = await startRedis(t, args)
    const admin = adminOf(t, { url: args.length === 0 ? redis.url : `redis://:other@${HOST}:${redis.port}` })
    const read = async (field) => Number(new RegExp(`${field}:(\\d+)`).exec(await admin.info())[1])

    const given = { host: HOST, port: redis.port, retryStrategy: () => 5, ...options }
    const olderClient = new (require('ioredis5').Redis)({ ...given, lazyConnect: true })
    for (const connection of [given, olderClient]) {
      const attemptsBefore = await read('total_connections_received')
      const app = await shop(t, connection)
      const { worker } = await startWorker(t, { jobs: {}, connection })
      await assertUnavailable(t, app)
      await eventually(async () => await read('total_connections_received') > attemptsBefore + 50)
      // The admin has one connection, the app one and the worker two. A new one may overlap with the one before.
      t.ok(await read('connected_clients') <= 7, 'the sockets do not pile up')
      await Promise.all([app.close(), worker.close()])
      await t.resolves(eventually(async () => await read('connected_clients') === 1), 'none is left after the close')
    }
  })
}

testAlone('a connection that is never answered is closed, and the app tries another', needsRedis, async (t) => {
  lowerLimits(t, { answerTimeout: 300 })
  const redis = await sharedRedis()
  const firstClosed = latch()
  let isFirst = true
  const server = net.createServer((socket) => {
    socket.on('error', () => {})
    if (isFirst) socket.resume().on('close', firstClosed.open)
    else socket.pipe(net.connect(redis.port, HOST).on('error', () => {})).pipe(socket)
    isFirst = false
  })
  t.teardown(() => { server.close() })
  await once(server.listen(0, HOST), 'listening')

  const app = await shop(t, `redis://${HOST}:${server.address().port}`)
  await app.ready()
  await firstClosed
  t.match(app.logs[0], { err: { message: /did not answer within 300 ms/ } })
  await assertRecovers(t, app)
})
