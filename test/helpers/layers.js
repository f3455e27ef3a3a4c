'use strict'

const { middlewareApp, nextTurn } = require('./app')
const { listen } = require('./client')

/** An app whose outermost layer keeps what it sees on the way out in `seen`. */
async function observedApp (t, inner = [], serverOptions) {
  const seen = []
  const observe = async (_request, reply, next) => {
    const { payload, error } = await next()
    await nextTurn()
    seen.push({ statusCode: reply.statusCode, payload, error })
    reply.header('x-outer', 'yes')
  }
  const app = await middlewareApp(t, { use: [observe, ...inner] }, serverOptions)
  const get = async (path = '/', options) => {
    const response = await fetch(await listen(app) + path, { redirect: 'manual', ...options })
    const body = await response.text()
    await app.drainDeferred()
    return { status: response.status, body, outer: response.headers.get('x-outer') }
  }
  return { app, seen, get }
}

/** A layer that calls `act(response, reply)` on the way out. */
function afterNext (act) {
  return async (_request, reply, next) => act(await next(), reply)
}

/** Makes a request on a real socket, and reads the whole response. */
async function fetchFrom (app, path = '/', options) {
  const response = await fetch(await listen(app) + path, { redirect: 'manual', ...options })
  return { status: response.status, headers: response.headers, body: await response.text() }
}

module.exports = { observedApp, afterNext, fetchFrom }
