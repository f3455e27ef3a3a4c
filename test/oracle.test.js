'use strict'

const { test } = require('tap')
const { startNode } = require('./helpers/child')
const { needsRedis, startRedis } = require('./helpers/redis')
const { modes } = require('./oracle/modes')

const SEED = 2026
const PROGRAMS = 600

async function compare (t, names, variables) {
  const { stdout, stderr } = await startNode(t, ['test/oracle/compare.js', SEED, PROGRAMS, ...names], variables).exited
  t.equal(stderr, '')
  for (const [name, { compared, faults }] of Object.entries(JSON.parse(stdout))) {
    t.strictSame(faults.slice(0, 1), [], name)
    t.ok(compared > 0.85 * PROGRAMS, `${compared} apps were compared`)
  }
}

const names = Object.keys(modes).filter((name) => name !== 'durable jobs')

test('random apps answer as on bare Fastify, with the core plugin in each mode', (t) => compare(t, names.filter((name) => !/layers|fromHook/.test(name))))

test('and through layers that change nothing', (t) => compare(t, names.filter((name) => name.includes('layers'))))

test('and with the same hooks through fromHook, racing or not', (t) => compare(t, names.filter((name) => name.includes('fromHook'))))

test('random apps whose client leaves run the same code as on bare Fastify, and are judged by it', async (t) => {
  const { stdout, stderr } = await startNode(t, ['test/oracle/hang-ups.js', SEED, PROGRAMS]).exited
  t.equal(stderr, '')
  for (const [name, { hungUp, hijacked, faults }] of Object.entries(JSON.parse(stdout))) {
    t.strictSame(faults.slice(0, 1), [], name)
    t.ok(hungUp > 0.2 * PROGRAMS, `${hungUp} apps went on after their client had left`)
    t.ok(hijacked > 0, `${hijacked} of them had hijacked the reply`)
  }
})

test('and with durable jobs', needsRedis, async (t) => compare(t, ['durable jobs'], [`REDIS_URL=${(await startRedis(t)).url}`]))
