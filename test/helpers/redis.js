'use strict'

const { spawn, spawnSync } = require('node:child_process')
const { once } = require('node:events')
const { freePort, HOST } = require('./client')
const { printed } = require('./child')

const hasRedis = spawnSync('redis-server', ['--version']).status === 0

/** Options for a test that needs a real Redis. */
const needsRedis = { skip: !hasRedis && 'redis-server is not installed' }

/** A Redis on a free loopback port, not yet started. Make it first, so that it is stopped last. */
async function stoppedRedis (t, args = []) {
  const port = await freePort()
  let child
  const redis = {
    port,
    url: `redis://${HOST}:${port}`,
    async start () {
      child = spawn('redis-server', ['--bind', HOST, '--port', port, '--save', '', '--appendonly', 'no', ...args])
      await printed(child, /Ready to accept connections/)
      return redis
    },
    async stop () {
      if (child?.kill('SIGKILL')) await once(child, 'exit')
    },
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT')
  }
  t.teardown(redis.stop)
  return redis
}

const startRedis = async (t, args) => (await stoppedRedis(t, args)).start()

module.exports = { hasRedis, needsRedis, stoppedRedis, startRedis }
