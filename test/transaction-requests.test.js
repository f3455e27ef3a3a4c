'use strict'

// Which request or command a transaction belongs to.

const { AsyncResource } = require('node:async_hooks')
const { test } = require('tap')
const { default: PQueue } = require('p-queue6')
const { defer, deferTransaction, runWithDefer } = require('fastify-defer')
const { buildApp, call, latch, nextTurn, turns } = require('./helpers/app')
const { startNode } = require('./helpers/child')

const ignore = () => {}
const rollBack = () => { throw new Error('rolled back') }

/**
 * Requests A and B are both in their handlers, and share a queue in which B's task waits behind A's.
 * `handleA` gets a function that queues A's task. `taskOfB` gets a function that defers B's callback.
 * With `bindsTask`, B's task keeps B's async context. Returns the callbacks that ran.
 */
async function shareQueue (t, { handleA, taskOfB, bindsTask = false }) {
  const app = await buildApp(t)
  const queue = new PQueue({ concurrency: 1 })
  const bArrived = latch()
  const aQueued = latch()
  const bQueued = latch()
  const ran = []

  function enqueueForA (task) {
    function waitForB () {
      aQueued.open()
      return bQueued.then(task)
    }
    return bArrived.then(() => queue.add(waitForB))
  }
  app.get('/a', async () => {
    await handleA(enqueueForA)
    return ''
  })
  app.get('/b', async (request) => {
    bArrived.open()
    await aQueued
    const deferIt = () => request.defer(() => ran.push('b'))
    const task = () => taskOfB(deferIt)
    const done = queue.add(bindsTask ? AsyncResource.bind(task) : task)
    bQueued.open()
    await done.catch(ignore)
    return ''
  })

  const answerOfB = app.inject('/b').then(ignore)
  await bArrived
  await Promise.all([answerOfB, app.inject('/a')])
  await app.drainDeferred()
  return ran
}

test("a transaction has no say over another request's work, even as the first of its process", async (t) => {
  const failAtOnce = (enqueue) => deferTransaction(() => enqueue(rollBack))
  const failLater = (enqueue) => nextTurn().then(() => failAtOnce(enqueue))
  const deferAtOnce = (deferIt) => deferIt()
  const deferLater = (deferIt) => turns(2).then(deferIt)

  for (const handleA of [failAtOnce, failLater]) {
    for (const taskOfB of [deferAtOnce, deferLater]) {
      t.strictSame(await shareQueue(t, { handleA, taskOfB }), ['b'], `${handleA.name} and ${taskOfB.name}`)
    }
  }
})

test("a task's own transaction counts if the task is bound, or outlives the request that ran it", async (t) => {
  const handleA = (enqueue) => enqueue(ignore)
  function transactionThat (end) {
    return (deferIt) => deferTransaction(() => {
      deferIt()
      return end()
    })
  }
  const failsAtOnce = transactionThat(rollBack)
  const failsLater = transactionThat(() => turns(20).then(rollBack))
  const commitsLater = transactionThat(() => turns(20))

  t.strictSame(await shareQueue(t, { handleA, taskOfB: failsAtOnce, bindsTask: true }), [])
  t.strictSame(await shareQueue(t, { handleA, taskOfB: failsLater }), [])
  t.strictSame(await shareQueue(t, { handleA, taskOfB: commitsLater }), ['b'])
})

test('a transaction counts for the request around its command, or else for the first that defers in it', async (t) => {
  const app = await buildApp(t)
  const outsideAnyRequest = AsyncResource.bind((fn) => fn())
  app.get('/', async (request) => {
    function failingTransaction () {
      return deferTransaction(async () => {
        request.defer(() => t.fail('rolled back'))
        rollBack()
      }).catch(ignore)
    }
    const inNestedCommands = runWithDefer(() => runWithDefer(failingTransaction))
    const withoutRequest = outsideAnyRequest(failingTransaction)
    return Promise.all([inNestedCommands, withoutRequest])
  })
  await call(app)
  t.equal(app.deferStats().skipped, 2)
})

test('a transaction that begins inside a failed one has failed too, however many lie between', async (t) => {
  const ran = []
  const finished = latch()
  function tick (at) {
    deferTransaction(async () => {
      defer(() => ran.push(at))
      nextTurn().then(() => at < 5 ? tick(at + 1) : finished.open())
      if (at === 2) rollBack()
    }).catch(ignore)
  }
  await runWithDefer(() => {
    tick(0)
    return finished
  })
  t.strictSame(ran, [0, 1])
})

test('a poller that reschedules itself inside a transaction keeps nothing of its earlier ticks', async (t) => {
  const source = `
    const { deferTransaction, runWithDefer } = require('fastify-defer')

    const pollers = [
      (next) => deferTransaction(async () => { setImmediate(next) }),
      (next) => deferTransaction(async () => {
        setImmediate(next)
        throw new Error('failed')
      }).catch(() => {}),
      (next) => deferTransaction(async () => {
        await new Promise(setImmediate)
        next()
      }),
      (next) => runWithDefer(() => deferTransaction(async () => { setImmediate(next) }))
    ]

    function heapSize () {
      gc()
      return process.memoryUsage().heapUsed
    }

    function growthOf (poll) {
      return new Promise((resolve) => {
        let ticks = 0
        let before
        function next () {
          ticks++
          if (ticks === 2000) before = heapSize()
          if (ticks < 30000) poll(next)
          else resolve(heapSize() - before)
        }
        next()
      })
    }

    async function main () {
      const growths = []
      for (const poll of pollers) growths.push(await growthOf(poll))
      console.log(JSON.stringify(growths))
    }
    main()
  `
  const { stdout } = await startNode(t, ['--expose-gc', '--eval', source]).exited
  const growths = JSON.parse(stdout)
  t.equal(growths.length, 4)
  for (const bytes of growths) t.ok(bytes < 1_000_000, `the heap grew by ${bytes} bytes`)
})
