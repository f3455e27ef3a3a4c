'use strict'

const { spawnSync } = require('node:child_process')
const { once } = require('node:events')
const { mkdtempSync, rmSync, writeFileSync } = require('node:fs')
const { tmpdir } = require('node:os')
const { join } = require('node:path')
const { setTimeout: sleep } = require('node:timers/promises')
const { freePort, HOST } = require('./client')
const { printed } = require('./child')
const { spawnServer } = require('./server-process')

const hasRedis = spawnSync('redis-server', ['--version']).status === 0

/** Options for a test that needs a real Redis. */
const needsRedis = { skip: !hasRedis && 'redis-server is not installed' }

/**
 * A `redis-server` on a free loopback port, not yet started. It has a folder of its own for what it writes.
 * `config` holds the lines of its configuration file, and `readyLine` matches what it prints once it is up.
 */
async function stoppedServer (t, { config = [], args, readyLine }) {
  const port = await freePort()
  const folder = mkdtempSync(join(tmpdir(), 'fastify-defer-'))
  const configFile = join(folder, 'redis.conf')
  writeFileSync(configFile, config.join('\n'))

  let child
  const server = {
    port,
    url: `redis://${HOST}:${port}`,
    async start () {
      child = spawnServer('redis-server', [configFile, ...args, '--bind', HOST, '--port', port], { cwd: folder })
      await printed(child, readyLine)
      return server
    },
    async stop () {
      if (child?.kill('SIGKILL')) await once(child, 'exit')
    },
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT')
  }
  t.teardown(async () => {
    await server.stop()
    rmSync(folder, { recursive: true, maxRetries: 3 })
  })
  return server
}

/** A Redis that keeps nothing over a restart, not yet started. Make it first, so that it is stopped last. */
function stoppedRedis (t, args = []) {
  return stoppedServer(t, { args: ['--save', '', '--appendonly', 'no', ...args], readyLine: /Ready to accept conn/ })
}

async function startRedis (t, args) {
  const redis = await stoppedRedis(t, args)
  return redis.start()
}

/** A client with which a test looks at a server, or changes it. */
function adminOf (t, { url }) {
  const { Redis } = require('ioredis')
  const admin = new Redis(url)
  // It reconnects by itself when a test restarts the server.
  admin.on('error', () => {})
  t.teardown(() => admin.disconnect())
  return admin
}

/** Waits for a state that the servers reach by talking among themselves, which no event announces. */
async function untilSettled (ask) {
  for (let tries = 0; tries < 1_500; tries++) {
    if (await ask()) return
    await sleep(20)
  }
  throw new Error(`never true: ${ask}`)
}

/** A Cluster of three primaries. Resolves to their `addresses`, and a client for each in `admins`. */
async function startCluster (t) {
  const slotRanges = [[0, 5_461], [5_462, 10_923], [10_924, 16_383]]
  const nodes = []
  for (const slots of slotRanges) {
    const busPort = await freePort()
    const server = await startRedis(t, ['--cluster-enabled', 'yes', '--cluster-port', busPort])
    const admin = adminOf(t, server)
    await admin.cluster('ADDSLOTSRANGE', ...slots)
    for (const other of nodes) await admin.call('CLUSTER', 'MEET', HOST, other.server.port, other.busPort)
    nodes.push({ server, busPort, admin })
  }
  for (const { admin } of nodes) {
    await untilSettled(async () => (await admin.cluster('INFO')).includes('cluster_state:ok'))
  }
  return {
    addresses: nodes.map(({ server }) => ({ host: HOST, port: server.port })),
    admins: nodes.map(({ admin }) => admin)
  }
}

/** A primary, its replica, and a sentinel that is ready to swap them. `connection` holds the options for ioredis. */
async function startSentinel (t) {
  const name = 'jobs'
  const primary = await startRedis(t, ['--repl-diskless-sync-delay', 0])
  const replica = await startRedis(t, ['--replicaof', HOST, primary.port])
  const replicaAdmin = adminOf(t, replica)
  await untilSettled(async () => (await replicaAdmin.info('replication')).includes('master_link_status:up'))

  const config = [`sentinel monitor ${name} ${HOST} ${primary.port} 1`]
  const sentinel = await stoppedServer(t, { config, args: ['--sentinel'], readyLine: /\+monitor/ })
  await sentinel.start()
  const admin = adminOf(t, sentinel)
  await untilSettled(async () => {
    const [fields = []] = await admin.sentinel('REPLICAS', name)
    return fields[fields.indexOf('master-link-status') + 1] === 'ok'
  })

  /** Asks for a planned failover, and resolves when the sentinel announces the new primary. */
  async function failOver () {
    const subscriber = adminOf(t, sentinel)
    await subscriber.subscribe('+switch-master')
    await Promise.all([once(subscriber, 'message'), admin.sentinel('FAILOVER', name)])
  }

  const connection = { name, sentinels: [{ host: HOST, port: sentinel.port }] }
  return { primary, replica, sentinel, connection, failOver }
}

module.exports = { hasRedis, needsRedis, stoppedRedis, startRedis, adminOf, startCluster, startSentinel }
