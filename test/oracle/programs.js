'use strict'

// Small random apps, as plain data, and the code that builds one into a Fastify scope.

const { Readable, Stream } = require('node:stream')
const fc = require('fast-check')
const { turns } = require('../helpers/app')

const payloads = {
  text: (who) => `text of ${who}`,
  json: (who) => ({ who }),
  buffer: (who) => Buffer.from(who),
  nothing: () => undefined,
  error: (who) => Object.assign(new Error(who), { statusCode: 409 }),
  stream: (who) => Readable.from([who, ' streamed']),
  'old-style stream': (who) => {
    const stream = Object.assign(new Stream(), { readable: true, resume () {} })
    process.nextTick(() => {
      stream.emit('data', who)
      stream.emit('end')
    })
    return stream
  },
  Response: (who) => new Response(who, { status: 403, headers: { 'x-response': who } })
}

/** What an app can do with the raw response right after `send(stream)`. */
const rawUses = {
  write: (raw, who) => typeof raw.write(`raw of ${who}, `),
  flush: (raw) => { raw.flushHeaders() },
  read: (raw) => [raw.writableEnded, raw.headersSent]
}

/** What a hook, handler or error handler can do. A `{ value }` ends the function, which returns that value. */
const actions = {
  code: (reply, { status }) => { reply.code(status) },
  header: (reply, { status }, who) => { reply.header('x-set', who).header('set-cookie', `${status}=${who}`) },
  send: (reply, { payload }, who) => { reply.send(payloads[payload](who)) },
  redirect: (reply, _, who) => { reply.redirect(`/${who}`) },
  callNotFound: (reply) => { reply.callNotFound() },
  hijack: (reply, { status }, who) => { reply.hijack().raw.writeHead(status).end(who) },
  hijackOnly: (reply) => { reply.hijack() },
  streamAndRaw: (reply, { raw }, who, watch) => {
    // Only the first response of a request is sure to go out, and a late write would crash bare Fastify.
    if (reply.sent || reply.raw.headersSent) return
    const { raw: response } = reply.send(Readable.from([who]))
    // Behind a slow hook, or on a response that has ended at once, these race with Fastify's own write.
    watch.raced ||= response.listenerCount('unpipe') === 0
    for (const use of raw) {
      if (!response.writableEnded) watch.note(`${use} ${rawUses[use](response, who)}`)
    }
    return { value: reply }
  },
  wrapSend: (reply, { status }, who) => {
    // The drawn status also decides whether the wrapper binds `send`.
    const send = status < 300 ? reply.send : reply.send.bind(reply)
    reply.send = function (payload) {
      return send.call(this, typeof payload === 'string' ? `${who} wraps ${payload}` : payload)
    }
  },
  wait: () => {},
  stopIfSent: (reply) => reply.sent ? { value: undefined } : undefined,
  return: (_reply, { payload }, who) => ({ value: payloads[payload](who) }),
  returnReply: (reply) => ({ value: reply }),
  returnSend: (reply, { status, payload }, who) => ({ value: reply.code(status).send(payloads[payload](who)) }),
  throw: (_reply, { status }, who) => {
    const error = new Error(who)
    if (status >= 400) error.statusCode = status
    throw error
  }
}

const action = (names) => fc.record({
  does: fc.constantFrom(...names),
  status: fc.constantFrom(200, 201, 204, 303, 401, 500),
  payload: fc.constantFrom(...Object.keys(payloads), 'text', 'json', 'text'),
  turns: fc.integer({ min: 1, max: 3 }),
  raw: fc.array(fc.constantFrom(...Object.keys(rawUses)), { minLength: 1, maxLength: 3 })
})

const scriptOf = (names) => (minLength, maxLength) => ({
  async: fc.boolean(),
  actions: fc.array(action(names), { minLength, maxLength })
})

const program = (script) => fc.record({
  method: fc.constantFrom('GET', 'HEAD', 'POST'),
  hooks: fc.array(fc.record({
    name: fc.constantFrom('onRequest', 'preValidation', 'preHandler'),
    beforePlugin: fc.boolean(),
    ...script(0, 2)
  }), { maxLength: 2 }),
  replyHooks: fc.array(fc.record({
    name: fc.constantFrom('preSerialization', 'onSend', 'onSend', 'onError', 'onResponse'),
    beforePlugin: fc.boolean(),
    turns: fc.constantFrom(0, 0, 1),
    failsOnce: fc.constantFrom(false, false, false, true)
  }), { maxLength: 2 }),
  guards: fc.array(fc.record(script(0, 2)), { maxLength: 3 }),
  handler: fc.record(script(1, 4)),
  errorHandler: fc.option(fc.record(script(1, 3)), { freq: 2 }),
  notFoundHandler: fc.option(fc.record(script(1, 2)), { freq: 2 })
})

/** An action is listed again to make it more likely. A reply that is only hijacked would keep its client waiting. */
const usualActions = [...Object.keys(actions).filter((name) => name !== 'hijackOnly'), 'send', 'wait', 'code']

function drawPrograms (seed, count, actionNames = usualActions) {
  return fc.sample(fc.noBias(program(scriptOf(actionNames))), { seed, numRuns: count })
}

/**
 * The program without `callNotFound` in its hooks. A request that is passed on before its guards gets those of the
 * not-found handler, for which bare Fastify has no equal.
 */
function reachingGuards (program) {
  const staysOnRoute = ({ does }) => does !== 'callNotFound'
  const hooks = program.hooks.map((hook) => ({ ...hook, actions: hook.actions.filter(staysOnRoute) }))
  return { ...program, hooks }
}

/**
 * Makes the function for a script. It calls `watch.enter(who, reply)` first, and the result of that for each step.
 * A synchronous function cannot wait, so it leaves the rest of its script to a callback. A throw there only ends
 * the script.
 */
function compile (who, { async, actions: list }, watch) {
  /** Performs the actions up to the next wait, and returns `{ waits, next }`, or `{ value }` at the script's end. */
  function run (reply, step, from, isLate) {
    for (let at = from; at < list.length; at++) {
      step(list[at].does)
      if (list[at].does === 'wait') return { waits: watch.wait(list[at].turns), next: at + 1 }
      if (isLate && list[at].does === 'throw') break
      try {
        const ending = actions[list[at].does](reply, list[at], who, watch)
        if (ending !== undefined) return ending
      } catch (error) {
        watch.sendThrew ||= !['throw', 'hijack'].includes(list[at].does)
        throw error
      }
    }
    return { value: undefined }
  }

  async function asyncFunction (reply) {
    const step = watch.enter(who, reply)
    let result = {}
    try {
      result = run(reply, step, 0)
      while (result.waits !== undefined) {
        await result.waits
        result = run(reply, step, result.next)
      }
      return result.value
    } finally {
      if (result.value !== reply) step('end')
    }
  }

  function syncFunction (reply, done) {
    const step = watch.enter(who, reply)
    const proceed = (result) => {
      if (result.waits !== undefined) result.waits.then(() => proceed(run(reply, step, result.next, true)))
      else if (done !== undefined && result.value !== reply) done()
      else return result.value
    }
    return proceed(run(reply, step, 0))
  }

  return async ? asyncFunction : syncFunction
}

function toHook (script, who, watch) {
  const run = compile(who, script, watch)
  return script.async ? (_request, reply) => run(reply) : (_request, reply, done) => { run(reply, done) }
}

function addReplyHook (scope, { name, turns: count, failsOnce }, who, watch) {
  let fails = failsOnce && name !== 'onError'
  function act (reply, payload) {
    watch.note(`${who} with ${payload === null ? null : typeof payload}`)
    if (name === 'onSend') reply.header(`x-${who}`, reply.statusCode)
    if (!fails) return
    fails = false
    throw new Error(who)
  }
  if (count > 0) {
    scope.addHook(name, (_request, reply, payload) => turns(count).then(() => act(reply, payload)))
  } else if (name === 'onResponse') {
    scope.addHook(name, (_request, reply, done) => {
      act(reply)
      done()
    })
  } else {
    scope.addHook(name, (_request, reply, payload, done) => {
      act(reply, payload)
      done()
    })
  }
}

/** Adds the program's hooks that come before the plugin, or those that come after it. */
function addHooks (scope, program, watch, { beforePlugin }) {
  for (const [at, hook] of program.hooks.entries()) {
    if (hook.beforePlugin === beforePlugin) scope.addHook(hook.name, toHook(hook, `${hook.name}${at}`, watch))
  }
  for (const [at, hook] of program.replyHooks.entries()) {
    if (hook.beforePlugin === beforePlugin) addReplyHook(scope, hook, `${hook.name}${at}`, watch)
  }
}

async function buildProgram (scope, program, mode, watch) {
  const guards = program.guards.map((guard, at) => toHook(guard, `guard${at}`, watch))
  mode.before?.(scope)
  addHooks(scope, program, watch, { beforePlugin: true })
  await mode.install(scope, watch, guards)
  addHooks(scope, program, watch, { beforePlugin: false })

  if (program.errorHandler) {
    const errorHandler = compile('errorHandler', program.errorHandler, watch)
    scope.setErrorHandler((_error, _request, reply) => errorHandler(reply))
  }
  if (program.notFoundHandler) {
    const notFoundHandler = compile('notFoundHandler', program.notFoundHandler, watch)
    scope.setNotFoundHandler((_request, reply) => notFoundHandler(reply))
  }
  const handler = compile('handler', program.handler, watch)
  scope.route({
    method: program.method === 'POST' ? 'POST' : 'GET',
    url: '/app',
    ...mode.routeOptions,
    config: { name: 'app' },
    handler: (_request, reply) => handler(reply)
  })
}

module.exports = { drawPrograms, reachingGuards, buildProgram }
