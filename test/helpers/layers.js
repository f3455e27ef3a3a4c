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

module.exports = { observedApp }
