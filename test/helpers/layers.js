'use strict'

const { middlewareApp, nextTurn } = require('./app')
const { listen } = require('./client')

/** A layer that changes nothing. Lists keep only the first use of one function, so each call makes another. */
function passThrough () {
  return (_request, _reply, next) => next()
}

/** A layer that calls `act(response, reply)` when the response comes back to it. */
function afterNext (act) {
  return async (_request, reply, next) => act(await next(), reply)
}

/** An `onSend` or `preSerialization` hook that takes a round of the event loop. */
async function slowHook (_request, _reply, payload) {
  await nextTurn()
  return payload
}

function httpError (statusCode, message) {
  return Object.assign(new Error(message), { statusCode })
}

/** Makes a request on a real socket, and reads the whole response. */
async function fetchFrom (app, path = '/', options) {
  const response = await fetch(await listen(app) + path, { redirect: 'manual', ...options })
  return { status: response.status, headers: response.headers, body: await response.text() }
}

/** Resolves to the response of an app that has only this layer and this handler. */
async function answerThrough (t, layer, handler) {
  const app = await middlewareApp(t, { use: [layer] })
  app.get('/', handler)
  return fetchFrom(app)
}

/**
 * An app with the `inner` middleware inside a layer that keeps each response it gets in `seen`.
 * `get` makes a request and waits for its work. In its result, `outer` is 'yes' if that layer could still set a header.
 */
async function observedApp (t, inner = [], serverOptions) {
  const seen = []
  const observe = afterNext(async ({ payload, error }, reply) => {
    await nextTurn()
    seen.push({ statusCode: reply.statusCode, payload, error })
    reply.header('x-outer', 'yes')
  })
  const app = await middlewareApp(t, { use: [observe, ...inner] }, serverOptions)

  async function get (path, options) {
    const { status, body, headers } = await fetchFrom(app, path, options)
    await app.drainDeferred()
    return { status, body, outer: headers.get('x-outer') }
  }
  return { app, seen, get }
}

module.exports = { passThrough, afterNext, slowHook, httpError, fetchFrom, answerThrough, observedApp }
