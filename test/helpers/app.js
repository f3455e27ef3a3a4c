'use strict'

const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')

/** A promise that the test resolves from outside, with `open(value)`. */
function latch () {
  let open
  const promise = new Promise((resolve) => { open = resolve })
  return Object.assign(promise, { open })
}

/** A promise that never settles. */
const never = () => new Promise(() => {})

/** Waits for the next turn of the event loop. */
const nextTurn = () => new Promise((resolve) => setImmediate(resolve))

/** Waits for `count` turns of the event loop. */

async function turns (count) {
  for (let turn = 0; turn < count; turn++) await nextTurn()
}

/** A Fastify app whose log lines are kept in `app.logs`. It is closed with the test. */
function bareApp (t, serverOptions) {
  const logs = []
  const stream = { write: (line) => logs.push(JSON.parse(line)) }
  const app = Fastify({ logger: { level: 'warn', stream }, forceCloseConnections: true, ...serverOptions })
  app.decorate('logs', logs)
  t.teardown(() => app.close())
  return app
}

/** A `bareApp` with the plugin. What `onError` is told is kept in `app.reports`. */
async function buildApp (t, options, serverOptions) {
  const app = bareApp(t, serverOptions)
  const reports = []
  app.decorate('reports', reports)
  const onError = (error, details) => reports.push({ error, code: error?.code, ...details })
  await app.register(deferPlugin, { onError, ...options })
  return app
}

/** A `buildApp` with the middleware plugin, which gets the `options`. */
async function middlewareApp (t, options, serverOptions) {
  const app = await buildApp(t, {}, serverOptions)
  await app.register(require('fastify-defer/middleware'), options)
  return app
}

/** Injects a request and waits for its work. */
async function call (app, request = '/') {
  const response = await app.inject(request)
  await app.drainDeferred()
  return response
}

/** The counters that are not zero. */
function counts (app) {
  return Object.fromEntries(Object.entries(app.deferStats()).filter(([, value]) => value !== 0))
}

module.exports = { latch, never, nextTurn, turns, bareApp, buildApp, middlewareApp, call, counts }
