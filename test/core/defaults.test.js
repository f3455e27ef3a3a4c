'use strict'

const { test } = require('tap')
const { existingStateOf } = require('../../dist/lib/request/state')
const { buildApp, call, latch, nextTurn } = require('../helpers/app')
const { listen } = require('../helpers/client')
const { queueApp } = require('../helpers/queue')
const { stoppedRedis } = require('../helpers/redis')

/** Returns a function that lists the delays of the timers set since it was last called. */
function watchTimers (t) {
  const calls = t.capture(global, 'setTimeout', setTimeout)
  return () => calls.args().map(([, delay]) => delay)
}

test('timeout and shutdownTimeout are 30 seconds, and a callback that settles at once gets no timer', async (t) => {
  const app = await buildApp(t)
  app.get('/quick', async (request) => {
    request.defer(async () => {})
    return ''
  })
  app.get('/slow', async (request) => {
    request.defer(nextTurn)
    return ''
  })
  await app.ready()
  const delays = watchTimers(t)
  await call(app, '/quick')
  t.strictSame(delays(), [])
  await call(app, '/slow')
  t.strictSame(delays(), [30_000])
  await app.close()
  t.equal(delays().filter((delay) => delay === 30_000).length, 1)
})

test('enqueueTimeout is 2 seconds', async (t) => {
  const redis = await stoppedRedis(t)
  const app = await queueApp(t, { jobs: { work () {} }, connection: redis.url })
  app.get('/', async (request) => {
    request.dispatch('work')
    return ''
  })
  await app.ready()
  // The timer is set for what is left of the 2 seconds. With the clock stopped, that is all of them.
  const now = Math.ceil(performance.now())
  t.capture(performance, 'now', () => now)
  const delays = watchTimers(t)
  await app.inject('/')
  t.ok(delays().includes(2_000))
})

test('maxPending is 10,000, and concurrency has no limit', async (t) => {
  const app = await buildApp(t, { timeout: 0 })
  const finish = latch()
  app.get('/', async (request) => {
    request.defer(() => finish)
    return ''
  })
  for (let sent = 0; sent < 10_000; sent++) await app.inject('/')
  await nextTurn()
  t.match(app.deferStats(), { pending: 10_000, running: 10_000, rejected: 0 })
  t.equal((await app.inject('/')).statusCode, 503)
  finish.open()
})

test('an ordinary request gets no runner until it defers', async (t) => {
  const app = await buildApp(t)
  const requests = []
  app.get('/:defers', async (request) => {
    requests.push(request)
    if (request.params.defers === 'true') request.defer(() => {})
    return ''
  })
  const url = await listen(app)
  for (const defers of [false, true]) {
    const response = await fetch(`${url}/${defers}`)
    await response.text()
  }
  await app.drainDeferred()
  t.strictSame(requests.map((request) => existingStateOf(request).existingRunner !== undefined), [false, true])
})
