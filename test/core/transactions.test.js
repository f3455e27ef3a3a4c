'use strict'

const { AsyncLocalStorage } = require('node:async_hooks')
const { PassThrough } = require('node:stream')
const { test } = require('tap')
const { defer, deferTransaction, runWithDefer } = require('fastify-defer')
const { buildApp, call, counts, latch, never, nextTurn, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')

const rolledBack = new Error('rolled back')

/** Runs `fn` in a transaction that then fails. */
function rollBack (fn) {
  return deferTransaction(async () => {
    await fn()
    throw rolledBack
  }).catch(() => {})
}

test('outside a request or command, deferTransaction returns or throws as its function does', async (t) => {
  t.equal(deferTransaction(() => 1), 1)
  t.equal(await deferTransaction(() => ({ then: (resolve) => resolve(2) }), { succeeded: () => false }), 2)
  t.throws(() => deferTransaction(() => { throw rolledBack }), rolledBack)
  await t.rejects(deferTransaction(() => Promise.reject(rolledBack)), rolledBack)
  await t.rejects(deferTransaction(async () => {}, { succeeded: () => Promise.reject(rolledBack) }), rolledBack)
  const refusal = { code: 'FST_DEFER_INVALID_ARGUMENT' }
  t.throws(() => deferTransaction(Promise.resolve()), refusal)
  t.throws(() => deferTransaction(() => t.fail('must not run'), { succeded () {} }), refusal)
})

test('a transaction around a request or command has no say over their work', async (t) => {
  const app = await buildApp(t, { inline: true })
  const ran = []
  app.get('/', async (request) => {
    request.defer(() => ran.push('request'))
    return ''
  })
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
  app.get('/', async (request) => {
    inTransaction('inner', () => request.defer(() => seen.push(storage.getStore())))
    return ''
  })
  await call(app)
  t.strictSame(seen, ['request', 'request'])
})

for (const inline of [false, true]) {
  test(`${inline ? 'inline ' : ''}work waits for an open transaction, and lets other work run meanwhile`, async (t) => {
    const ran = []
    const app = await buildApp(t, { inline, concurrency: 1 })
    const commit = latch()
    app.get('/', { config: { defer: { terminate: () => ran.push('hook') } } }, async (request) => {
      request.defer(() => ran.push('before'))
      deferTransaction(() => {
        request.defer(() => ran.push('inside'))
        return commit
      })
      request.defer(() => ran.push('after'))
      return ''
    })
    app.get('/other', async (request) => {
      request.defer(() => {
        ran.push('other')
        commit.open()
      })
      return ''
    })
    await app.inject('/')
    const drained = app.drainDeferred().then(() => ran.push('drained'))
    await turns(3)
    t.strictSame(ran, ['before'])
    t.strictSame(counts(app), { pending: 1, completed: 1 })
    await app.inject('/other')
    await drained
    t.strictSame(ran, ['before', 'other', 'inside', 'after', 'hook', 'drained'])
  })
}

test('a shutdown waits for an open transaction, and reports the work of one that never ends', async (t) => {
  const app = await buildApp(t, { shutdownTimeout: 600_000 })
  const timers = t.capture(global, 'setTimeout', setTimeout)
  const closing = latch()
  const ran = latch()
  app.addHook('preClose', async () => closing.open())
  app.get('/:name', async (request) => {
    const { name } = request.params
    deferTransaction(() => {
      request.defer(ran.open, name)
      return name === 'slow' ? closing.then(() => turns(3)) : never()
    })
    return ''
  })
  await Promise.all([app.inject('/slow'), app.inject('/stuck')])
  const closed = app.close()
  await ran
  const [timeIsUp] = timers.args().find(([, ms]) => ms === 600_000)
  timeIsUp()
  await closed
  t.strictSame(counts(app), { completed: 1, abandoned: 1 })
  t.strictSame(app.reports.map(({ name }) => name), ['stuck'])
})

test('invoke() inside a transaction stops at the callbacks that wait for it', async (t) => {
  const ran = []
  await runWithDefer(async () => {
    defer(() => ran.push('outside'))
    await deferTransaction(async () => {
      defer(() => ran.push('inside'))
      await defer().invoke()
      ran.push('invoked')
    })
  })
  t.strictSame(ran, ['outside', 'invoked', 'inside'])
})

test('work waits for an open transaction for at most timeout, and still runs if that succeeds later', async (t) => {
  const ran = []
  const app = await buildApp(t, { timeout: 20, terminate: () => ran.push('hook') })
  const outer = latch()
  const commits = latch()
  const fails = latch()
  let collection
  app.get('/', async (request) => {
    const note = (name) => request.defer(() => ran.push(name), name)
    function inner () {
      note('late')
      note('forgotten')
      return commits
    }
    deferTransaction(() => {
      deferTransaction(inner)
      return outer
    })
    rollBack(() => {
      note('rolled back')
      return fails
    })
    collection = request.deferred
    note('after')
    return ''
  })
  await call(app)
  t.strictSame(ran, ['after', 'hook'])
  t.strictSame(counts(app), { completed: 2 })
  const waiting = [{ callback: 'late' }, { callback: 'forgotten' }, { callback: 'rolled back' }]
  t.match(app.logs, [{ level: 40, msg: /still open after 20 ms/, waiting }])
  collection.forget('forgotten')
  for (const end of [outer, fails, commits]) {
    await nextTurn()
    end.open()
  }
  await app.drainDeferred()
  await app.close()
  t.strictSame(ran, ['after', 'hook', 'late'])
  t.strictSame(counts(app), { completed: 3, skipped: 2 })
  t.strictSame(app.reports, [])
})

for (const order of [['earlier', 'later'], ['later', 'earlier']]) {
  test(`only the later of two overdue callbacks with one name runs, if the ${order[0]} commits first`, async (t) => {
    const app = await buildApp(t, { timeout: 20, concurrency: 1 })
    const ran = []
    const commits = { earlier: latch(), later: latch() }
    const slotIsFreed = latch()
    app.get('/busy', async (request) => request.defer(() => slotIsFreed, { timeout: 0 }))
    app.get('/', async (request) => {
      for (const which of ['earlier', 'later']) {
        deferTransaction(() => {
          request.defer(() => ran.push(which), 'sync')
          return commits[which]
        })
      }
    })
    await call(app)

    // The only slot is taken, so both transactions commit before either callback can run.
    await app.inject('/busy')
    for (const which of order) {
      commits[which].open()
      await nextTurn()
    }
    slotIsFreed.open()
    await app.drainDeferred()
    t.strictSame(ran, ['later'])
    t.strictSame(counts(app), { completed: 2, skipped: 1 })
  })
}

test('an overdue callback is replaced by a later one with its name, and not by an earlier one', async (t) => {
  const app = await buildApp(t, { timeout: 20 })
  const ran = []
  const commit = latch()
  let note
  app.get('/', async (request) => {
    note = (name, text) => request.defer(() => ran.push(text), name)
    const noteInTransaction = (name, text) => deferTransaction(() => {
      note(name, text)
      return commit
    })
    noteInTransaction('price', 'old price')
    note('stock', 'old stock')
    noteInTransaction('stock', 'new stock')
  })
  await call(app)
  note('price', 'new price')
  await app.drainDeferred()

  commit.open()
  await app.drainDeferred()
  t.strictSame(ran, ['old stock', 'new price', 'new stock'])
  t.strictSame(counts(app), { completed: 3, skipped: 1 })
})

test('a transaction that a hang-up keeps open for ever blocks nothing, and its lost work is reported', async (t) => {
  let hooks = 0
  const app = await buildApp(t, { timeout: 20, maxPending: 2, terminate: () => hooks++ })
  app.get('/', (request, reply) => deferTransaction(async () => {
    request.defer(() => t.fail('it never commits'))
    reply.send(new PassThrough()).raw.flushHeaders()
    // This is how `return reply` behaves from Fastify 5.12.9 on.
    await never()
  }))
  for (let round = 0; round < 3; round++) {
    const client = await transports['HTTP/1.1'].start(app, '/')
    t.match(await client.responded(), /200 OK/)
    await client.hangUp()
    await app.drainDeferred()
  }
  await app.close()
  t.equal(hooks, 3)
  t.strictSame(app.reports.map(({ code }) => code), ['FST_DEFER_DROPPED', 'FST_DEFER_ABANDONED', 'FST_DEFER_ABANDONED'])
})

test('timeout does not set work aside if its transaction has ended and the work is running', async (t) => {
  const timers = t.capture(global, 'setTimeout', () => {})
  const commit = latch()
  const started = latch()
  const finish = latch()
  const log = { ...console, warn: () => t.fail('nothing is overdue') }
  function work () {
    started.open()
    return finish
  }
  function command () {
    deferTransaction(() => {
      defer(work, { timeout: 0 })
      return commit
    })
  }
  const done = runWithDefer(command, { timeout: 600_000, log })
  await turns(3)
  commit.open()
  await started
  const [timeIsUp] = timers.args().find(([, ms]) => ms === 600_000)
  timeIsUp()
  finish.open()
  await t.resolves(done)
})

test('timeout does not set work aside if the callbacks are done and a terminate hook is running', async (t) => {
  const app = await buildApp(t, { timeout: 50, terminate: never })
  app.get('/', async (request) => {
    deferTransaction(() => {
      request.defer(() => {})
      return turns(5)
    })
  })
  await call(app)
  t.strictSame(counts(app), { completed: 1, timedOut: 1 })
  t.strictSame(app.logs.map(({ err }) => err.code), ['FST_DEFER_TIMEOUT'])
})

test("a command's own transaction counts, although one around the command fails", async (t) => {
  const ran = []
  const failed = latch()
  function command () {
    return deferTransaction(() => {
      defer(() => ran.push('kept'))
      return failed
    })
  }
  let done
  await rollBack(() => { done = runWithDefer(command) })
  failed.open()
  await done
  t.strictSame(ran, ['kept'])
})
