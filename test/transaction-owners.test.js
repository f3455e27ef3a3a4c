'use strict'

const { AsyncResource } = require('node:async_hooks')
const { test } = require('tap')
const { default: PQueue } = require('p-queue6')
const { defer, deferTransaction, runWithDefer } = require('fastify-defer')
const { buildApp, call, latch, nextTurn, turns } = require('./helpers/app')
const { startNode } = require('./helpers/child')

const ignore = () => {}
const rollBack = () => { throw new Error('rolled back') }

/** Requests A and B are both in their handlers, and B's task waits behind A's. Returns the callbacks that ran. */
async function shareQueue (t, { a, b }) {
  const app = await buildApp(t)
  const queue = new PQueue({ concurrency: 1 })
  const [bArrived, aQueued, bQueued] = [latch(), latch(), latch()]
  const ran = []
  app.get('/a', async () => a((then) => bArrived.then(() => queue.add(() => aQueued.open() ?? bQueued.then(then)))).then(() => ''))
  app.get('/b', async (request) => {
    bArrived.open()
    await aQueued
    const task = queue.add(b(() => request.defer(() => ran.push('b'))))
    bQueued.open()
    return task.catch(ignore).then(() => '')
  })
  const answerOfB = app.inject('/b').then(ignore)
  await bArrived
  await Promise.all([answerOfB, app.inject('/a')])
  await app.drainDeferred()
  return ran
}

test("a transaction has no say over another request's work, even as the first of its process", async (t) => {
  for (const before of [(fn) => fn(), (fn) => nextTurn().then(fn)]) {
    for (const b of [(deferIt) => deferIt, (deferIt) => () => turns(2).then(deferIt)]) {
      t.strictSame(await shareQueue(t, { a: (enqueue) => before(() => deferTransaction(() => enqueue(rollBack))), b }), ['b'])
    }
  }
})

test("a task's own transaction counts if the task is bound, or if it outlives the request whose context it got", async (t) => {
  const a = (enqueue) => enqueue(ignore)
  t.strictSame(await shareQueue(t, { a, b: (deferIt) => AsyncResource.bind(() => deferTransaction(() => deferIt() && rollBack())) }), [])
  t.strictSame(await shareQueue(t, { a, b: (deferIt) => () => deferTransaction(() => deferIt() && turns(20).then(rollBack)) }), [])
  t.strictSame(await shareQueue(t, { a, b: (deferIt) => () => deferTransaction(() => deferIt() && turns(20)) }), ['b'])
})

test('a transaction in a command is also that of the request around it, and one without an owner is that of its first user', async (t) => {
  const app = await buildApp(t)
  const outside = AsyncResource.bind((fn) => fn())
  const failing = (request) => () => deferTransaction(async () => request.defer(() => t.fail('rolled back')) && rollBack()).catch(ignore)
  app.get('/', async (request) => Promise.all([runWithDefer(() => runWithDefer(failing(request))), outside(failing(request))]))
  await call(app)
  t.equal(app.deferStats().skipped, 2)
})

test('a transaction that begins inside a failed one has failed too, however many lie between', async (t) => {
  const ran = []
  await runWithDefer(() => new Promise((resolve) => {
    const tick = (at) => deferTransaction(async () => {
      defer(() => ran.push(at))
      nextTurn().then(() => at < 5 ? tick(at + 1) : resolve())
      if (at === 2) rollBack()
    }).catch(ignore)
    tick(0)
  }))
  t.strictSame(ran, [0, 1])
})

test('a poller that reschedules itself inside a transaction keeps nothing of its earlier ticks', async (t) => {
  const source = `
    const { deferTransaction, runWithDefer } = require('fastify-defer')
    const heap = () => gc() ?? process.memoryUsage().heapUsed
    const ways = [
      (next) => deferTransaction(async () => { setImmediate(next) }),
      (next) => deferTransaction(async () => { setImmediate(next); throw new Error('failed') }).catch(() => {}),
      (next) => deferTransaction(async () => { await new Promise(setImmediate); next() }),
      (next) => runWithDefer(() => deferTransaction(async () => { setImmediate(next) }))
    ]
    const grown = (way) => new Promise((resolve) => {
      let ticks = 0, before
      const next = () => {
        if (++ticks === 2000) before = heap()
        ticks < 30000 ? way(next) : resolve(heap() - before)
      }
      next()
    })
    ways.reduce((all, way) => all.then(async (list) => [...list, await grown(way)]), Promise.resolve([])).then((list) => console.log(JSON.stringify(list)))`
  const { stdout } = await startNode(t, ['--expose-gc', '--eval', source]).exited
  t.strictSame(JSON.parse(stdout).map((bytes) => bytes < 1_000_000), [true, true, true, true], stdout)
})
