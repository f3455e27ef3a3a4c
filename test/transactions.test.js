'use strict'

const { AsyncLocalStorage } = require('node:async_hooks')
const { PassThrough } = require('node:stream')
const { test } = require('tap')
const fc = require('fast-check')
const { defer, deferTransaction, runWithDefer } = require('fastify-defer')
const { buildApp, call, counts, latch, never, nextTurn, turns } = require('./helpers/app')
const { transports } = require('./helpers/client')

const rolledBack = new Error('rolled back')
const rollBack = (fn) => deferTransaction(async () => {
  await fn()
  throw rolledBack
}).catch(() => {})

test('with nothing around it, it returns or throws as its function does', async (t) => {
  t.equal(deferTransaction(() => 1), 1)
  t.equal(await deferTransaction(() => ({ then: (resolve) => resolve(2) }), { succeeded: () => false }), 2)
  t.throws(() => deferTransaction(() => { throw rolledBack }), rolledBack)
  await t.rejects(deferTransaction(() => Promise.reject(rolledBack)), rolledBack)
  await t.rejects(deferTransaction(async () => {}, { succeeded: () => Promise.reject(rolledBack) }), rolledBack)
  for (const args of [[Promise.resolve()], [() => t.fail('must not run'), { succeded () {} }]]) t.throws(() => deferTransaction(...args), { code: 'FST_DEFER_INVALID_ARGUMENT' })
})

test('a transaction that is around a request or command is not theirs', async (t) => {
  const app = await buildApp(t, { inline: true })
  const ran = []
  app.get('/', async (request) => request.defer(() => ran.push('request')) && '')
  await rollBack(() => call(app).then(() => runWithDefer(() => defer(() => ran.push('command')))))
  t.strictSame(ran, ['request', 'command'])
})

test('what is deferred after a transaction has failed, from inside it, is skipped too', async (t) => {
  const ran = []
  await runWithDefer(async () => {
    let straggler
    await rollBack(() => { straggler = nextTurn().then(() => defer(() => ran.push('skipped'))) })
    await straggler
    t.equal(defer().size, 0)
  })
  t.strictSame(ran, [])
})

test('work and hooks run in the context in which the outermost transaction was entered', async (t) => {
  const storage = new AsyncLocalStorage()
  const seen = []
  const inTransaction = (name, fn) => deferTransaction(() => storage.run(name, fn))
  const app = await buildApp(t, { terminate: () => seen.push(storage.getStore()) })
  app.addHook('onRequest', (_request, _reply, done) => storage.run('request', () => inTransaction('outer', done)))
  app.get('/', async (request) => inTransaction('inner', () => request.defer(() => seen.push(storage.getStore()))) && '')
  await call(app)
  t.strictSame(seen, ['request', 'request'])
})

for (const inline of [false, true]) {
  test(`${inline ? 'inline ' : ''}work waits for a transaction that outlasts the response, without keeping a slot`, async (t) => {
    const ran = []
    const app = await buildApp(t, { inline, concurrency: 1 })
    const commit = latch()
    app.get('/', { config: { defer: { terminate: () => ran.push('hook') } } }, async (request) => {
      request.defer(() => ran.push('before'))
      deferTransaction(() => request.defer(() => ran.push('inside')) && commit)
      return request.defer(() => ran.push('after')) && ''
    })
    app.get('/other', async (request) => request.defer(() => commit.open(ran.push('other'))) && '')
    await app.inject('/')
    const drained = app.drainDeferred().then(() => ran.push('drained'))
    await turns(3)
    t.strictSame([ran, counts(app)], [['before'], { pending: 1, completed: 1 }])
    await app.inject('/other')
    await drained
    t.strictSame(ran, ['before', 'other', 'inside', 'after', 'hook', 'drained'])
  })
}

test('a shutdown waits for an open transaction, and reports the work of one that never ends', async (t) => {
  const app = await buildApp(t, { shutdownTimeout: 600_000 })
  const timers = t.capture(global, 'setTimeout', setTimeout)
  const [closing, ran] = [latch(), latch()]
  app.addHook('preClose', async () => closing.open())
  app.get('/:name', async (request) => {
    deferTransaction(() => request.defer(ran.open, request.params.name) && (request.params.name === 'slow' ? closing.then(() => turns(3)) : never()))
    return ''
  })
  await Promise.all([app.inject('/slow'), app.inject('/stuck')])
  const closed = app.close()
  await ran
  const [timeIsUp] = timers.args().find(([, ms]) => ms === 600_000)
  timeIsUp()
  await closed
  t.strictSame([counts(app), app.reports.map(({ name }) => name)], [{ completed: 1, abandoned: 1 }, ['stuck']])
})

test('invoke() inside a transaction stops at the callbacks that wait for it', async (t) => {
  const ran = []
  await runWithDefer(async () => {
    defer(() => ran.push('outside'))
    await deferTransaction(() => defer(() => ran.push('inside')) && defer().invoke().then(() => ran.push('invoked')))
  })
  t.strictSame(ran, ['outside', 'invoked', 'inside'])
})

test('nested and concurrent transactions do what a simple model says', async (t) => {
  const { block } = fc.letrec((tie) => ({
    block: fc.array(fc.oneof({ maxDepth: 4, depthIdentifier: 'block' }, tie('callback'), tie('transaction'), tie('transaction')), { maxLength: 3 }),
    callback: fc.record({ name: fc.constantFrom(null, null, 'a', 'b'), always: fc.constantFrom(false, false, true) }),
    transaction: fc.record({ ending: fc.constantFrom('commits', 'commits', 'throws', 'is turned down'), awaited: fc.boolean(), turns: fc.nat(3), body: tie('block') })
  }))
  const app = await buildApp(t)
  let plan, deferred, ran, open

  // A transaction that is not awaited defers all its work at once, and may end after the response.
  async function perform (request, steps, committed, mayWait) {
    for (const step of steps) {
      if (step.body === undefined) {
        const id = deferred.push({ ...step, committed }) - 1
        request.defer(() => ran.push(id), step.name, step.always)
        continue
      }
      const ended = deferTransaction(async () => {
        await perform(request, step.body, committed && step.ending === 'commits', mayWait && step.awaited)
        await turns(step.turns)
        if (step.ending === 'throws') throw rolledBack
        return step.ending
      }, { succeeded: (ending) => ending === 'commits' }).catch(() => {})
      open.push(ended)
      if (mayWait && step.awaited) await ended
    }
  }
  app.get('/', async (request, reply) => {
    await Promise.all(plan.branches.map((steps) => perform(request, steps, true, true)))
    return reply.code(plan.status).send()
  })

  let total = 0
  await fc.assert(fc.asyncProperty(fc.record({ branches: fc.array(block, { minLength: 1, maxLength: 3 }), status: fc.constantFrom(200, 200, 500) }), async (drawn) => {
    [plan, deferred, ran, open] = [drawn, [], [], []]
    await call(app)
    const afterDrain = [...ran]
    await Promise.all(open)
    const counted = [...deferred.entries()].filter(([, { committed, always }]) => committed || always)
    const kept = counted.filter(([id, { name }]) => name === null || !counted.some(([later, other]) => later > id && other.name === name))
    total += ran.length
    return JSON.stringify(afterDrain) === JSON.stringify(kept.filter(([, { always }]) => always || plan.status === 200).map(([id]) => id))
  }), { seed: 2026, numRuns: 1000 })
  t.ok(total > 1000, `${total} callbacks ran as the model said`)
})

test('work waits for an open transaction for at most timeout, and still runs if that succeeds later', async (t) => {
  const ran = []
  const app = await buildApp(t, { timeout: 20, terminate: () => ran.push('hook') })
  const [outer, commits, fails] = [latch(), latch(), latch()]
  let collection
  app.get('/', async (request) => {
    const note = (name) => request.defer(() => ran.push(name), name)
    deferTransaction(() => deferTransaction(() => [note('late'), note('forgotten')] && commits) && outer)
    rollBack(() => note('rolled back') && fails)
    collection = request.deferred
    return note('after') && ''
  })
  await call(app)
  t.strictSame([ran, counts(app)], [['after', 'hook'], { completed: 2 }])
  t.match(app.logs, [{ level: 40, msg: /still open after 20 ms/, waiting: ['late', 'forgotten', 'rolled back'].map((callback) => ({ callback })) }])
  collection.forget('forgotten')
  for (const end of [outer, fails, commits]) end.open(await nextTurn())
  await app.drainDeferred()
  await app.close()
  t.strictSame([ran, counts(app), app.reports], [['after', 'hook', 'late'], { completed: 3, skipped: 2 }, []])
})

test('a transaction that a hang-up keeps open for ever blocks nothing, and the loss of its work is reported', async (t) => {
  let hooks = 0
  const app = await buildApp(t, { timeout: 20, maxPending: 2, terminate: () => hooks++ })
  app.get('/', (request, reply) => deferTransaction(async () => {
    request.defer(() => t.fail('it never commits'))
    reply.send(new PassThrough()).raw.flushHeaders()
    await never() // as `return reply` does from Fastify 5.12.9 on
  }))
  for (let round = 0; round < 3; round++) {
    const client = await transports['HTTP/1.1'].start(app, '/')
    t.match(await client.responded(), /200 OK/)
    await client.hangUp()
    await app.drainDeferred()
  }
  await app.close()
  t.strictSame([hooks, app.reports.map(({ code }) => code)], [3, ['FST_DEFER_DROPPED', 'FST_DEFER_ABANDONED', 'FST_DEFER_ABANDONED']])
})

test('the limit sets nothing aside if the transaction has ended while the work runs', async (t) => {
  const timers = t.capture(global, 'setTimeout', () => {})
  const [commit, started, finish] = [latch(), latch(), latch()]
  const log = { ...console, warn: () => t.fail('nothing is overdue') }
  const done = runWithDefer(() => { deferTransaction(() => defer(() => started.open() ?? finish, { timeout: 0 }) && commit) }, { timeout: 600_000, log })
  await turns(3).then(commit.open).then(() => started)
  const [timeIsUp] = timers.args().find(([, ms]) => ms === 600_000)
  timeIsUp()
  finish.open()
  await t.resolves(done)
})

test('nor if the callbacks are done, and a terminate hook runs', async (t) => {
  const app = await buildApp(t, { timeout: 50, terminate: never })
  app.get('/', async (request) => { deferTransaction(() => request.defer(() => {}) && turns(5)) })
  await call(app)
  t.strictSame([counts(app), app.logs.map(({ err }) => err.code)], [{ completed: 1, timedOut: 1 }, ['FST_DEFER_TIMEOUT']])
})

test("a command's own transaction counts, although one around the command fails", async (t) => {
  const ran = []
  const failed = latch()
  let command
  await rollBack(() => { command = runWithDefer(() => deferTransaction(() => defer(() => ran.push('kept')) && failed)) }).then(failed.open)
  await command
  t.strictSame(ran, ['kept'])
})
