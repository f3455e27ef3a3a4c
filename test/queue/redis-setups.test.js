'use strict'

const { once } = require('node:events')
const net = require('node:net')
const { test } = require('tap')
const { Cluster, Redis } = require('ioredis')
const { dispatch } = require('fastify-defer/queue')
const { latch } = require('../helpers/app')
const { startFixture } = require('../helpers/child')
const { freePort, HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { askUntil, assertUnavailable, holdRetries, inspectQueue, jobIn, journal, shop, startWorker } = require('../helpers/queue')
const { needsRedis, startRedis } = require('../helpers/redis')

function adminOf (t, { url }) {
  const admin = new Redis(url)
  t.teardown(() => admin.disconnect())
  return admin
}

async function listenWith (t, onSocket) {
  const server = net.createServer((socket) => onSocket(socket.on('error', () => {}))).listen(0, HOST)
  t.teardown(() => { server.close() })
  await once(server, 'listening')
  return server.address().port
}

/** Runs a job, which dispatches another, through an app and a worker on `connection`. */
async function assertRoundTrip (t, connection) {
  const app = await shop(t, connection)
  const { worker, logs } = await startWorker(t, { jobs: { work: (payload) => payload === 'parent' ? dispatch('work', 'child', { id: 'a:b', keepResult: true }) : payload }, connection })
  await app.dispatch('work', 'parent')
  t.match(await jobIn(app, 'a:b', 'completed'), { result: 'child' })
  t.strictSame([app.logs, logs.entries], [[], []])
  await Promise.all([app.close(), worker.close()])
}

test('after a failover behind one endpoint, the app stores and the worker works', needsRedis, async (t) => {
  lowerLimits(t)
  const servers = [await startRedis(t), await startRedis(t)]
  let primary = servers[0]
  const port = await listenWith(t, (socket) => {
    const upstream = net.connect(primary.port, HOST).on('error', () => socket.destroy())
    socket.on('close', () => upstream.destroy()).pipe(upstream).pipe(socket)
  })
  const connection = { host: HOST, port, reconnectOnError: () => false }
  const app = await shop(t, connection)
  await startWorker(t, { jobs: { work () {} }, connection })
  await jobIn(app, (await app.dispatch('work')).id, 'completed')

  primary = servers[1]
  await adminOf(t, servers[0]).replicaof(HOST, primary.port)
  t.match(await jobIn(app, (await app.dispatch('work')).id, 'completed'), { attempts: 1 })
  t.equal(await inspectQueue(t, primary).getCompletedCount(), 1)
})

test('a user without the dangerous commands can store and work, and its worker obeys SIGTERM', needsRedis, async (t) => {
  lowerLimits(t)
  t.capture(console, 'warn')
  const redis = await startRedis(t)
  await adminOf(t, redis).acl('SETUSER', 'app', 'on', '>hunter2', '~*', '&*', '+@all', '-@dangerous')
  const connection = `redis://app:hunter2@${HOST}:${redis.port}`
  await assertRoundTrip(t, connection)
  const { child, exited } = await startFixture(t, 'stuck-worker.js', [connection, '{"shutdownTimeout":0}'])
  const app = await shop(t, connection)
  await jobIn(app, (await app.dispatch('work')).id, 'running')
  child.kill('SIGTERM')
  t.match(await exited, { code: 0 })
})

test('a worker backs off from a full Redis, and goes on when there is room', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const admin = adminOf(t, redis)
  const app = await shop(t, redis.url)
  const { id } = await app.dispatch('work')
  await admin.config('SET', 'maxmemory', 1)
  const refusals = async () => Number(/errorstat_OOM:count=(\d+)/.exec(await admin.info('errorstats'))?.[1])
  const waits = holdRetries(t)
  const { logs } = await startWorker(t, { jobs: { work () {} }, connection: redis.url })
  const counts = []
  for (let round = 0; round < 4; round++) {
    const resume = (await waits.until(round + 1))[round]
    counts.push(await refusals())
    if (round === 3) await admin.config('SET', 'maxmemory', 0)
    resume()
  }
  // Redis also refuses BullMQ's check for stalled jobs, some time before the second fetch.
  t.strictSame([counts[2] - counts[1], counts[3] - counts[2]], [1, 1], 'each refused fetch is followed by a wait')
  t.match(logs.entries[0], { err: { message: /OOM/ } })
  await t.resolves(jobIn(app, id, 'completed'))
})

test('on a Cluster of three nodes the default queue works, and the client stays open', needsRedis, async (t) => {
  const folder = t.testdir()
  const nodes = []
  for (const at of [0, 1, 2]) {
    const busPort = await freePort()
    const node = await startRedis(t, ['--cluster-enabled', 'yes', '--cluster-port', busPort, '--dir', folder, '--cluster-config-file', `${at}.conf`])
    nodes.push({ host: HOST, port: node.port, busPort, admin: adminOf(t, node) })
    await nodes[at].admin.cluster('ADDSLOTSRANGE', at * 5462, Math.min(at * 5462 + 5461, 16383))
    for (const other of nodes.slice(0, at)) await nodes[at].admin.call('CLUSTER', 'MEET', HOST, other.port, other.busPort)
  }
  for (const { admin } of nodes) await askUntil(async () => (await admin.cluster('INFO')).includes('cluster_state:ok'))
  for (const Class of [Cluster, require('ioredis5').Cluster]) {
    const cluster = new Class(nodes.map(({ host, port }) => ({ host, port })))
    t.teardown(() => cluster.disconnect())
    await assertRoundTrip(t, cluster)
    t.equal(await cluster.del('bull:{fastify-defer}:id-a~003ab'), 1)
    for (const { admin } of nodes) await admin.flushall()
  }
})

test("a client of ioredis 6 or 5 works, in its own database, and stays the caller's", needsRedis, async (t) => {
  for (const Class of [Redis, require('ioredis5').Redis]) {
    const client = new Class((await startRedis(t)).url)
    t.teardown(() => client.disconnect())
    await client.select(3)
    const listeners = client.eventNames()
    await assertRoundTrip(t, client)
    t.strictSame([client.status, client.eventNames(), (await client.info('keyspace')).match(/db\d+/g)], ['ready', listeners, ['db3']])
  }
})

test('a URL may have spaces around it, and parameters', needsRedis, async (t) => {
  const redis = await startRedis(t, ['--requirepass', '007'])
  const address = `${HOST}:${redis.port}`
  for (const url of [` redis://:007@${address}/1\n`, `redis://${address}?password=007&db=2&connectTimeout=5000&noDelay=false&enableReadyCheck=true&ssl_cert_reqs=none`]) await assertRoundTrip(t, url)
  t.strictSame((await adminOf(t, { url: `redis://:007@${address}` }).info('keyspace')).match(/db\d+/g), ['db1', 'db2'])
})

test('REDISS:// starts with a TLS handshake', async (t) => {
  const firstBytes = latch()
  const port = await listenWith(t, (socket) => socket.once('data', firstBytes.open))
  await shop(t, `REDISS://:hunter2@${HOST}:${port}`)
  t.equal((await firstBytes)[0], 0x16)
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
  await assertUnavailable(t, await shop(t, { host: HOST, port, reconnectOnError: (error) => asked.push(error.message) === 0 }))
  t.match(asked, [/OOM/])
})

test('a database that does not exist is an error, and nothing goes to database 0', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const older = new (require('ioredis5').Redis)(`${redis.url}/20`, { lazyConnect: true })
  await (await shop(t, redis.url)).dispatch('work')
  for (const connection of [`${redis.url}/20`, older]) {
    const app = await shop(t, connection)
    const { logs } = await startWorker(t, { jobs: { work: () => t.fail('that job is in database 0') }, connection })
    await logs.until(1)
    for (let tries = 0; tries < 3; tries++) await assertUnavailable(t, app)
    t.match([app.reports.at(-1).error.cause, app.logs[0].err, logs.entries[0].err], Array(3).fill({ message: /DB index is out of range/ }))
  }
  t.equal(await inspectQueue(t, redis).getWaitingCount(), 1)
})

test('a debounced job is not lost when its predecessor comes due within the window', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const app = await shop(t, redis.url)
  const queue = inspectQueue(t, redis)
  const debounce = { key: 'a', ms: 60_000 }
  await app.dispatch('work', 'first', { debounce })
  await queue.promoteJobs()
  await app.dispatch('work', 'last', { debounce })
  t.strictSame((await queue.getDelayed()).map(({ data }) => data.payload), ['last'])
})

test("a job's attempt fails if its own jobs cannot be stored", needsRedis, async (t) => {
  const redis = await startRedis(t)
  const attempts = journal()
  const admin = adminOf(t, redis)
  async function work (payload, { attempt }) {
    attempts.add(`${payload} ${attempt}`)
    await admin.config('SET', 'maxclients', attempt === 1 ? 1 : 100) // the worker has yet to connect for storing
    if (payload === 'parent') dispatch('work', 'child', { attempts: 1 })
  }
  const app = await shop(t, redis.url)
  await app.dispatch('work', 'parent', { backoff: 0 })
  await startWorker(t, { jobs: { work }, connection: redis.url })
  const [first, second, ...rest] = await attempts.until((entries) => entries.includes('child 1'))
  t.strictSame([first, second, rest.at(-1)], ['parent 1', 'parent 2', 'child 1'])
})
