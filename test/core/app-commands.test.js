'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { buildApp, counts, latch, never, nextTurn, turns } = require('../helpers/app')

const { defer } = deferPlugin

test("app.runWithDefer has its scope's logger, onError, limits and counters", async (t) => {
  const app = await buildApp(t, { timeout: 1, maxCallbacks: 2, always: true })
  const result = await app.runWithDefer(() => {
    defer(({ log }) => t.equal(log, app.log))
    defer(never, 'stuck')
    t.throws(() => defer(() => {}), { code: 'FST_DEFER_TOO_MANY' })
    return 42
  })
  await app.runWithDefer(() => defer(() => t.fail('a command has only its own always')), { succeeded: () => false })
  t.equal(result, 42)
  t.strictSame(counts(app), { completed: 1, timedOut: 1, skipped: 1 })
  t.match(app.reports, [{ name: 'stuck', request: undefined }])
  t.match(app.logs, [{ level: 50, callback: 'stuck' }])

  await app.register(async (child) => {
    await child.register(deferPlugin, { maxCallbacks: 3 })
    await t.resolves(child.runWithDefer(() => [1, 2, 3].map(() => defer(nextTurn)), { timeout: 0 }))
  })
  await t.rejects(app.runWithDefer('tick'), { code: 'FST_DEFER_INVALID_ARGUMENT' })
})

test('a drain and a shutdown wait for a command and its work', async (t) => {
  for (const wait of ['drainDeferred', 'close']) {
    const app = await buildApp(t)
    const events = []
    await app.ready()
    app.runWithDefer(async () => {
      await turns(5)
      defer(() => turns(2).then(() => events.push('callback')))
    })
    await app[wait]()
    t.strictSame(events, ['callback'], wait)
  }
})

test('what a command defers after shutdownTimeout is reported', async (t) => {
  const app = await buildApp(t, { shutdownTimeout: 1 })
  const closed = latch()
  await app.ready()
  const command = app.runWithDefer(async () => {
    defer(never, 'early')
    await closed
    defer(never, 'late')
  })
  await app.close()
  closed.open()
  await command
  t.strictSame(app.reports.map(({ name, code }) => ({ name, code })), [
    { name: 'early', code: 'FST_DEFER_ABANDONED' },
    { name: 'late', code: 'FST_DEFER_ABANDONED' }
  ])
})

test('commands share concurrency and maxPending with requests', async (t) => {
  const app = await buildApp(t, { concurrency: 1, maxPending: 2 })
  const finish = latch()
  const commands = [1, 2].map(() => app.runWithDefer(() => defer(() => finish)))
  await turns(3)
  t.strictSame(counts(app), { pending: 2, running: 1 })
  await t.rejects(app.runWithDefer(() => t.fail('refused')), { code: 'FST_DEFER_OVERLOADED' })
  finish.open()
  await Promise.all(commands)
  t.strictSame(counts(app), { completed: 2, rejected: 1 })
})
