'use strict'

const { once } = require('node:events')
const net = require('node:net')
const tap = require('tap')
const ioredis6 = require('ioredis')
const ioredis5 = require('ioredis5')
const { dispatch } = require('fastify-defer/queue')
const { latch } = require('../helpers/app')
const { startFixture } = require('../helpers/child')
const { HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { assertUnavailable, holdRetries, inspectQueue, jobIn, journal, shop, startWorker } = require('../helpers/queue')
const { adminOf, hasRedis, needsRedis, startCluster, startRedis } = require('../helpers/redis')

const { test } = tap
const jobs = { work () {} }

// The nodes take seconds to find each other, which they do while the other tests run.
const startingCluster = hasRedis ? startCluster(tap) : undefined

/** A shop for the tests that do not mean to meet `enqueueTimeout`. */
const patientShop = (t, connection) => shop(t, connection, { enqueueTimeout: 20_000 })

/** Starts a TCP server, and resolves to its port. */
async function listenWith (t, onSocket) {
  const server = net.createServer((socket) => {
    socket.on('error', () => {})
    onSocket(socket)
  })
  t.teardown(() => { server.close() })
  await once(server.listen(0, HOST), 'listening')
  return server.address().port
}

async function databasesWithKeys (client) {
  const keyspace = await client.info('keyspace')
  return keyspace.match(/db\d+/g)
}

/** Runs a job, which dispatches another, through an app and a worker on `connection`. */
async function assertRoundTrip (t, connection) {
  function work (payload) {
    if (payload === 'parent') dispatch('work', 'child', { id: 'a:b', keepResult: true })
    return payload
  }
  const app = await patientShop(t, connection)
  const { worker, logs } = await startWorker(t, { jobs: { work }, connection })
  await app.dispatch('work', 'parent')
  t.match(await jobIn(app, 'a:b', 'completed'), { result: 'child' })
  t.strictSame(app.logs, [])
  t.strictSame(logs.entries, [])
  await Promise.all([app.close(), worker.close()])
}

test('after a failover behind one endpoint, the app stores and the worker works', needsRedis, async (t) => {
  lowerLimits(t)
  const first = await startRedis(t)
  const second = await startRedis(t)
  let primary = first
  const port = await listenWith(t, (socket) => {
    const upstream = net.connect(primary.port, HOST)
    upstream.on('error', () => socket.destroy())
    socket.on('close', () => upstream.destroy())
    socket.pipe(upstream).pipe(socket)
  })
  const connection = { host: HOST, port, reconnectOnError: () => false }
  const app = await patientShop(t, connection)
  await startWorker(t, { jobs, connection })
  const before = await app.dispatch('work')
  await jobIn(app, before.id, 'completed')

  primary = second
  await adminOf(t, first).replicaof(HOST, second.port)
  const after = await app.dispatch('work')
  t.match(await jobIn(app, after.id, 'completed'), { attempts: 1 })
  t.equal(await inspectQueue(t, second).getCompletedCount(), 1)
})

test('a user without dangerous commands can store and work, and its worker obeys SIGTERM', needsRedis, async (t) => {
  lowerLimits(t)
  // ioredis warns that it may not run INFO.
  t.capture(console, 'warn')
  const redis = await startRedis(t)
  await adminOf(t, redis).acl('SETUSER', 'app', 'on', '>hunter2', '~*', '&*', '+@all', '-@dangerous')
  const connection = `redis://app:hunter2@${HOST}:${redis.port}`
  await assertRoundTrip(t, connection)

  const { child, exited } = await startFixture(t, 'stuck-worker.js', [connection, '{"shutdownTimeout":0}'])
  const app = await patientShop(t, connection)
  const { id } = await app.dispatch('work')
  await jobIn(app, id, 'running')
  child.kill('SIGTERM')
  t.match(await exited, { code: 0 })
})

test('a worker backs off from a full Redis, and goes on when there is room', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const admin = adminOf(t, redis)
  const app = await patientShop(t, redis.url)
  const { id } = await app.dispatch('work')
  await admin.config('SET', 'maxmemory', 1)
  const pauses = holdRetries(t)
  const { logs } = await startWorker(t, { jobs, connection: redis.url })

  const refusalsAtPause = []
  for (let round = 0; round < 4; round++) {
    await pauses.until(round + 1)
    const [, count] = /errorstat_OOM:count=(\d+)/.exec(await admin.info('errorstats'))
    refusalsAtPause.push(Number(count))
    if (round === 3) await admin.config('SET', 'maxmemory', 0)
    const resume = pauses.entries[round]
    resume()
  }

  // Redis also refuses BullMQ's check for stalled jobs, some time before the second fetch.
  const [, second, third, fourth] = refusalsAtPause
  t.strictSame([third - second, fourth - third], [1, 1], 'each refused fetch is followed by a pause')
  t.match(logs.entries[0], { err: { message: /OOM/ } })
  await t.resolves(jobIn(app, id, 'completed'))
})

test('a Cluster that cannot be reached is logged with the reason that its node gave', needsRedis, async (t) => {
  const { port } = await startRedis(t, ['--requirepass', 'other'])
  const options = { lazyConnect: true, redisOptions: { password: 'hunter2' } }
  const { logs } = await startWorker(t, { jobs, connection: new ioredis6.Cluster([{ host: HOST, port }], options) })
  t.match(await logs.until(1), [{ err: { message: /^Failed to refresh slots cache.*(WRONGPASS|NOAUTH)/ } }])
})

test("a client of ioredis 6 or 5 works, in its own database, and stays the caller's", needsRedis, async (t) => {
  for (const { Redis } of [ioredis6, ioredis5]) {
    const redis = await startRedis(t)
    const client = new Redis(redis.url)
    t.teardown(() => client.disconnect())
    await client.select(3)
    const listenersBefore = client.eventNames()

    await assertRoundTrip(t, client)
    t.equal(client.status, 'ready')
    t.strictSame(client.eventNames(), listenersBefore)
    t.strictSame(await databasesWithKeys(client), ['db3'])
  }
})

test('a URL may have spaces around it, and parameters', needsRedis, async (t) => {
  const redis = await startRedis(t, ['--requirepass', '007'])
  const address = `${HOST}:${redis.port}`
  const parameters = 'password=007&db=2&connectTimeout=5000&noDelay=false&enableReadyCheck=true&ssl_cert_reqs=none'
  await assertRoundTrip(t, ` redis://:007@${address}/1\n`)
  await assertRoundTrip(t, `redis://${address}?${parameters}`)
  t.strictSame(await databasesWithKeys(adminOf(t, { url: `redis://:007@${address}` })), ['db1', 'db2'])
})

test('a connection to a REDISS:// URL starts with a TLS handshake', async (t) => {
  const TLS_HANDSHAKE = 0x16
  const firstBytes = latch()
  const port = await listenWith(t, (socket) => socket.once('data', firstBytes.open))
  await shop(t, `REDISS://:hunter2@${HOST}:${port}`)
  const [firstByte] = await firstBytes
  t.equal(firstByte, TLS_HANDSHAKE)
})

test('a server that hangs up without a word gives 503 with that cause', async (t) => {
  const port = await listenWith(t, (socket) => socket.once('data', () => socket.end()))
  const app = await shop(t, `redis://${HOST}:${port}`)
  await assertUnavailable(t, app)
  t.match(app.reports[0].error.cause, { message: /closed/ })
})

test("the user's reconnectOnError is still asked", needsRedis, async (t) => {
  const { port } = await startRedis(t, ['--maxmemory', '1'])
  const asked = []
  function reconnectOnError (error) {
    asked.push(error.message)
    return false
  }
  const app = await patientShop(t, { host: HOST, port, reconnectOnError })
  await assertUnavailable(t, app)
  t.match(asked, [/OOM/])
})

test('a database that does not exist is an error, and nothing goes to database 0', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const neighbour = await patientShop(t, redis.url)
  await neighbour.dispatch('work')

  const url = `${redis.url}/20`
  const outOfRange = { message: /DB index is out of range/ }
  const work = () => t.fail('that job is in database 0')
  for (const connection of [url, new ioredis5.Redis(url, { lazyConnect: true })]) {
    const app = await shop(t, connection)
    const { logs } = await startWorker(t, { jobs: { work }, connection })
    await logs.until(1)
    for (let tries = 0; tries < 3; tries++) await assertUnavailable(t, app)
    t.match(app.reports.at(-1).error.cause, outOfRange)
    t.match(app.logs[0].err, outOfRange)
    t.match(logs.entries[0].err, outOfRange)
  }
  t.equal(await inspectQueue(t, redis).getWaitingCount(), 1)
})

test('a debounced job is not lost when its predecessor comes due within the window', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await patientShop(t, redis.url)
  const queue = inspectQueue(t, redis)
  const debounce = { key: 'a', ms: 60_000 }
  await app.dispatch('work', 'first', { debounce })
  await queue.promoteJobs()
  await app.dispatch('work', 'last', { debounce })
  const delayed = await queue.getDelayed()
  t.strictSame(delayed.map(({ data }) => data.payload), ['last'])
})

test("a job's attempt fails if its own jobs cannot be stored", needsRedis, async (t) => {
  const redis = await startRedis(t)
  const admin = adminOf(t, redis)
  const attempts = journal()
  async function work (payload, { attempt }) {
    attempts.add(`${payload} ${attempt}`)
    // The worker has yet to open its connection for storing, so this refuses that connection in a first attempt.
    await admin.config('SET', 'maxclients', attempt === 1 ? 1 : 100)
    if (payload === 'parent') dispatch('work', 'child', { attempts: 1 })
  }
  const app = await patientShop(t, redis.url)
  await app.dispatch('work', 'parent', { backoff: 0 })
  await startWorker(t, { jobs: { work }, connection: redis.url })

  const entries = await attempts.until((entries) => entries.includes('child 1'))
  t.strictSame(entries.slice(0, 2), ['parent 1', 'parent 2'])
  t.equal(entries.at(-1), 'child 1')
})

test('on a Cluster of three nodes the default queue works, and the client stays open', needsRedis, async (t) => {
  const { addresses, admins } = await startingCluster
  for (const { Cluster } of [ioredis6, ioredis5]) {
    const cluster = new Cluster(addresses)
    t.teardown(() => cluster.disconnect())
    await assertRoundTrip(t, cluster)
    t.equal(await cluster.del('bull:{fastify-defer}:id-a~003ab'), 1)
    for (const admin of admins) await admin.flushall()
  }
})
