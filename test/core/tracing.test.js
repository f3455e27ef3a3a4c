'use strict'

const { AsyncLocalStorage } = require('node:async_hooks')
const { tracingChannel } = require('node:diagnostics_channel')
const { test } = require('tap')
const { buildApp, call, counts, never } = require('../helpers/app')

test('each callback and terminate hook is traced from its start to its end', async (t) => {
  const channel = tracingChannel('fastify-defer.callback')
  const storage = new AsyncLocalStorage()
  const events = []
  const handlers = {
    start: ({ name, request }) => events.push(`start ${name} ${request.url}`),
    error: ({ name, error }) => events.push(`error ${name} ${error.code ?? error.message}`),
    asyncEnd: ({ name }) => events.push(`end ${name}`)
  }
  channel.subscribe(handlers)
  channel.start.bindStore(storage, ({ name }) => `span ${name}`)
  t.teardown(() => {
    channel.unsubscribe(handlers)
    channel.start.unbindStore(storage)
  })

  const app = await buildApp(t, { terminate: function hook () {} })
  app.get('/', async (request) => {
    request.defer(async () => events.push(storage.getStore()), 'fine')
    request.defer(() => { throw new Error('boom') }, 'broken')
    request.defer(never, { name: 'stuck', timeout: 1 })
    return ''
  })
  await call(app)
  t.strictSame(events.slice(0, 6), [
    'start fine /', 'span fine', 'end fine', 'start broken /', 'error broken boom', 'end broken'
  ])
  t.strictSame(events.slice(6).sort(), [
    'end hook', 'end stuck', 'error stuck FST_DEFER_TIMEOUT', 'start hook /', 'start stuck /'
  ])
  t.strictSame(counts(app), { completed: 2, failed: 1, timedOut: 1 })
})
