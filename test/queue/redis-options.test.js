'use strict'

// People give the queue the ioredis settings that they tuned for their app. None of those may stop it.

const { readFileSync } = require('node:fs')
const net = require('node:net')
const { setTimeout: sleep } = require('node:timers/promises')
const tap = require('tap')
const ioredis6 = require('ioredis')
const ioredis5 = require('ioredis5')
const { HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { assertRecovers, assertUnavailable, shop, startWorker } = require('../helpers/queue')
const { adminOf, hasRedis, needsRedis, startCluster, startRedis, startSentinel } = require('../helpers/redis')
const { errorLogged, errorsIn, eventually, workingQueue } = require('../helpers/working-queue')

const { test } = tap
lowerLimits(tap, { checkInterval: 1_000, answerTimeout: 10_000 })

// These servers take seconds to find each other, which they do while the first tests run.
const startingSentinel = hasRedis ? startSentinel(tap) : undefined
const startingCluster = hasRedis ? startCluster(tap) : undefined

const giveUp = () => null

function throwAnError () {
  throw new Error('no more retries')
}

const SERVER_SETTINGS = [
  { commandTimeout: 20 },
  { socketTimeout: 20 },
  { blockingTimeout: 20, blockingTimeoutGrace: 0 },
  { connectTimeout: 1 },
  { disconnectTimeout: 600_000 },
  { maxLoadingRetryTime: 1 },
  { maintRelaxedCommandTimeout: 1, maintRelaxedSocketTimeout: 1 },
  { retryStrategy: throwAnError },
  { retryStrategy: null },
  { retryStrategy: () => 600_000 },
  { retryStrategy: giveUp },
  { reconnectOnError: () => 2 },
  { maxRetriesPerRequest: 1 },
  { enableOfflineQueue: false },
  { autoResendUnfulfilledCommands: false },
  { enableReadyCheck: false },
  { lazyConnect: true },
  { stringNumbers: true },
  { replyMapping: 'resp3' },
  { protocol: 2 },
  { enableAutoPipelining: true, autoPipeliningIgnoredCommands: ['get'] },
  { monitor: true },
  { himportFieldsets: [{ name: 'user', fields: ['name'] }] }
]

const SENTINEL_SETTINGS = [
  { sentinelRetryStrategy: () => 600_000 },
  { sentinelRetryStrategy: giveUp },
  { sentinelReconnectStrategy: giveUp },
  { sentinelCommandTimeout: 0 },
  { connectTimeout: 1 },
  { commandTimeout: 20 }
]

const CLUSTER_SETTINGS = [
  { clusterRetryStrategy: giveUp },
  { clusterNodeRetryStrategy: () => 600_000 },
  { slotsRefreshTimeout: 1, slotsRefreshInterval: 100 },
  { maxRedirections: 0 },
  { retryDelayOnMoved: 600_000, retryDelayOnTryAgain: 600_000 },
  { retryDelayOnFailover: 600_000, retryDelayOnClusterDown: 600_000 },
  { scaleReads: 'slave' },
  { enableOfflineQueue: false },
  { enableAutoPipelining: true },
  { commandTimeoutIncludesOfflineQueue: true, redisOptions: { commandTimeout: 20 } },
  { redisOptions: { socketTimeout: 20, blockingTimeout: 20, connectTimeout: 1, maxRetriesPerRequest: 1 } },
  { redisOptions: { stringNumbers: true, replyMapping: 'resp3' } }
]

/** The options that have nothing to do with time limits, retries or replies. */
const UNRELATED_OPTIONS = `
  Connector db path family natMap name role sentinels preferredSlaves updateSentinels sentinelMaxConnections
  failoverDetector useSRVRecords resolveSrv dnsLookup maintNotifications maintEndpointType
  username password sentinelUsername sentinelPassword tls sentinelTLS enableTLSForSentinelMode
  connectionName clientInfoTag disableClientInfo keepAlive noDelay readOnly scripts offlineQueue commandQueue
  autoResubscribe subscriberNodeRole shardedSubscribers shardedSubscriberHealthCheckInterval
`.trim().split(/\s+/)

function describe (settings) {
  return JSON.stringify(settings, (_key, value) => typeof value === 'function' ? String(value) : value)
}

/** The client never connects by itself, because only the queue's copies of it are under test. */
function unconnected (Client, ...args) {
  return new Client(...args.slice(0, -1), { ...args.at(-1), lazyConnect: true })
}

function merged (table) {
  const redisOptions = Object.assign({}, ...table.map((settings) => settings.redisOptions))
  const hasRedisOptions = Object.keys(redisOptions).length > 0
  // The last word on the protocol is the one that `replyMapping` needs.
  return Object.assign({}, ...table, { protocol: 3 }, hasRedisOptions && { redisOptions })
}

/** Each setting by itself, in a URL if it fits into one, and all of them together in a client of each version. */
function casesFor (address, table) {
  const alone = table.map((settings) => {
    const isPlain = Object.values(settings).every((value) => ['string', 'number', 'boolean'].includes(typeof value))
    const connection = isPlain && address.port !== undefined
      ? `redis://${address.host}:${address.port}?${new URLSearchParams(settings)}`
      : { ...address, ...settings }
    return { title: describe(settings), connection }
  })
  const options = { ...address, ...merged(table) }
  return [
    ...alone,
    { title: 'all settings as options', connection: options },
    { title: 'all settings in a client', connection: unconnected(ioredis6.Redis, options) },
    { title: 'all settings in a client of ioredis 5', connection: unconnected(ioredis5.Redis, options) }
  ]
}

/** The job is debounced, and is read back, so that replies of every shape are needed. */
async function runJob ({ app, dispatch, ran }, payload) {
  const { id } = await dispatch(payload, { debounce: { key: payload, ms: 1 } })
  await ran.until((entries) => entries.includes(payload))
  await eventually(async () => (await app.getJob(id)).state === 'completed')
}

/** Takes all the cases through one idle time and one outage together, which is much quicker than one by one. */
async function assertEachRunsJobsOnce (t, cases, causeOutage) {
  const options = { workerOptions: { drainDelay: 0.3 } }
  const queues = await Promise.all(cases.map(({ connection }) => workingQueue(t, connection, options)))
  const runEverywhere = (payload) => Promise.all(queues.map((queue) => runJob(queue, payload)))

  await runEverywhere('at first')
  // This is longer than a worker's wait, which is in turn longer than the time limits in the settings.
  await sleep(400)
  await runEverywhere('after idling')
  const errorsBeforeOutage = queues.map(({ logs }) => errorsIn(logs))
  const counts = await Promise.all(queues.map(({ app }) => app.deferQueue.count()))
  await causeOutage()
  await runEverywhere('after an outage')

  for (const [index, { title }] of cases.entries()) {
    t.strictSame(queues[index].ran.entries, ['at first', 'after idling', 'after an outage'], `${title}: each ran once`)
    t.strictSame(errorsBeforeOutage[index], [], `${title}: nothing went wrong`)
    t.strictSame(counts[index], { waiting: 0, running: 0, completed: 2, failed: 0 }, `${title}: the counts are right`)
  }
  await Promise.all(queues.flatMap(({ app, worker }) => [app.close(), worker.close()]))
}

/** Stops the servers for long enough that each client fails to connect at least once. */
async function restart (...servers) {
  for (const server of servers) await server.stop()
  await sleep(200)
  for (const server of servers) await server.start()
}

test('every option of ioredis 5 and 6 is either in a table here or known to be unrelated', async (t) => {
  const typeFiles = ['redis/RedisOptions', 'cluster/ClusterOptions', 'connectors/SentinelConnector/index']
  const tested = [...SERVER_SETTINGS, ...SENTINEL_SETTINGS, ...CLUSTER_SETTINGS].flatMap(Object.keys)
  const known = new Set([...tested, ...UNRELATED_OPTIONS])
  for (const name of ['ioredis', 'ioredis5']) {
    const types = typeFiles.map((file) => readFileSync(require.resolve(`${name}/built/${file}.d.ts`), 'utf8')).join('')
    const interfaces = types.match(/^export interface .*?^}/gms).join('')
    const options = interfaces.match(/(?<=^ {4})\w+(?=\?:)/gm)
    t.ok(options.includes('commandTimeout'), `the options of ${name} were found`)
    t.strictSame(options.filter((option) => !known.has(option)), [])
  }
})

test('with any setting for one server, each job runs once', needsRedis, async (t) => {
  const redis = await startRedis(t)
  const cases = casesFor({ host: HOST, port: redis.port }, SERVER_SETTINGS)
  await assertEachRunsJobsOnce(t, cases, () => restart(redis))
})

test('with any setting for Sentinel, each job runs once', needsRedis, async (t) => {
  // ioredis 5 prints the errors of the connections on which it listens to the sentinels.
  t.capture(console, 'error')
  const { primary, sentinel, connection } = await startingSentinel
  const cases = casesFor(connection, SENTINEL_SETTINGS)
  await assertEachRunsJobsOnce(t, cases, () => restart(sentinel, primary))
})

test('with any setting for a Cluster, each job runs once', needsRedis, async (t) => {
  const { addresses, admins } = await startingCluster
  const cases = CLUSTER_SETTINGS.map((settings) => ({
    title: describe(settings),
    connection: unconnected(ioredis6.Cluster, addresses, settings)
  }))
  cases.push({
    title: 'all settings in ioredis 5',
    connection: unconnected(ioredis5.Cluster, addresses, merged(CLUSTER_SETTINGS))
  })
  const dropAllClients = () => Promise.all(admins.map((admin) => admin.client('KILL', 'TYPE', 'normal')))
  await assertEachRunsJobsOnce(t, cases, dropAllClients)
})

test("the user's own client keeps its settings, and is not connected by the queue", needsRedis, async (t) => {
  const { port } = await startRedis(t)
  const client = unconnected(ioredis6.Redis, { host: HOST, port, ...merged(SERVER_SETTINGS) })
  const optionsBefore = { ...client.options }
  await runJob(await workingQueue(t, client), 'once')
  t.strictSame(client.options, optionsBefore)
  t.equal(client.status, 'wait')
})

test("the queue's connections use the user's credentials, database and name", needsRedis, async (t) => {
  const redis = await startRedis(t)
  const admin = adminOf(t, redis)
  await admin.acl('SETUSER', 'shop', 'on', '>hunter2', '~*', '&*', '+@all')
  const options = { username: 'shop', password: 'hunter2', db: 4, connectionName: 'checkout', commandTimeout: 20 }
  await runJob(await workingQueue(t, { host: HOST, port: redis.port, ...options }), 'once')
  t.match(await admin.client('LIST'), /name=checkout .* db=4 .* user=shop/)
})

test('a reconnectOnError that resends every command, or throws, does not hide a refusal', needsRedis, async (t) => {
  const { port } = await startRedis(t, ['--maxmemory', 1])
  for (const reconnectOnError of [() => 2, throwAnError]) {
    const { logs } = await startWorker(t, { jobs: {}, connection: { host: HOST, port, reconnectOnError } })
    await t.resolves(errorLogged(logs, /Redis is full/))
  }
})

test('an app and a worker connect again after a Connector has failed to find the server', needsRedis, async (t) => {
  const { port } = await startRedis(t)
  let isFound = true
  class Connector extends ioredis6.AbstractConnector {
    async connect () {
      if (!isFound) throw new Error('the server was not found')
      this.stream = net.connect(port, HOST)
      return this.stream
    }
  }
  const connection = { host: HOST, port, Connector }
  const { ran, logs, queueName } = await workingQueue(t, connection)

  isFound = false
  await adminOf(t, { url: `redis://${HOST}:${port}` }).client('KILL', 'TYPE', 'normal')
  await errorLogged(logs, /Connection is closed/)
  const app = await shop(t, connection, { queueName })
  await assertUnavailable(t, app)
  t.match(app.reports[0].error.cause, { message: 'the server was not found' })

  isFound = true
  await assertRecovers(t, app)
  await t.resolves(ran.until(1))
})
