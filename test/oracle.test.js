'use strict'

const { test } = require('tap')
const { startNode } = require('./helpers/child')
const { needsRedis, startRedis } = require('./helpers/redis')
const { modes } = require('./oracle/modes')

const SEED = 2026
const PROGRAMS = process.env.FULL_TESTS === '1' ? 600 : 75

/** Runs a script of test/oracle in a process of its own, and returns its result for each mode. */
async function runOracle (t, script, modeNames = [], variables = []) {
  const { exited } = startNode(t, [`test/oracle/${script}`, SEED, PROGRAMS, ...modeNames], variables)
  const { stdout, stderr } = await exited
  t.equal(stderr, '')
  return Object.entries(JSON.parse(stdout))
}

async function compare (t, modeNames, variables) {
  for (const [name, { compared, faults }] of await runOracle(t, 'compare.js', modeNames, variables)) {
    t.strictSame(faults.slice(0, 1), [], name)
    t.ok(compared > 0.85 * PROGRAMS, `${compared} apps were compared`)
  }
}

const modesWithoutRedis = Object.keys(modes).filter((name) => name !== 'durable jobs')

test('random apps answer as on bare Fastify, with the core plugin in each mode', async (t) => {
  await compare(t, modesWithoutRedis.filter((name) => !/layers|fromHook/.test(name)))
})

test('random apps answer as on bare Fastify through layers that change nothing', async (t) => {
  await compare(t, modesWithoutRedis.filter((name) => name.includes('layers')))
})

test('random apps answer as on bare Fastify when their hooks go through fromHook, racing or not', async (t) => {
  await compare(t, modesWithoutRedis.filter((name) => name.includes('fromHook')))
})

test('random apps answer as on bare Fastify when each request stores a durable job', needsRedis, async (t) => {
  const redis = await startRedis(t)
  await compare(t, ['durable jobs'], [`REDIS_URL=${redis.url}`])
})

test('random apps whose client leaves run the same code as on bare Fastify, and are judged by it', async (t) => {
  for (const [name, { hungUp, hijacked, faults }] of await runOracle(t, 'hang-ups.js')) {
    t.strictSame(faults.slice(0, 1), [], name)
    t.ok(hungUp > 0.2 * PROGRAMS, `${hungUp} apps went on after their client had left`)
    t.ok(hijacked > 0, `${hijacked} of them had hijacked the reply`)
  }
})
