'use strict'

// What an app must not notice of the plugin.

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, call } = require('../helpers/app')
const { connect, listen } = require('../helpers/client')
const { answerOf } = require('../helpers/holders')

test('another app in the process is not affected', async (t) => {
  const app = await buildApp(t)
  await app.ready()
  const other = bareApp(t)
  other.setErrorHandler((_error, _request, reply) => reply.redirect('/login'))
  other.get('/', async () => { throw new Error('who?') })
  t.strictSame(await answerOf(other), [302, '', '/login'])
})

test("a not-found handler in the plugin's scope also serves routes outside it", async (t) => {
  const app = bareApp(t)
  app.register(async (scope) => {
    await scope.register(deferPlugin)
    scope.setNotFoundHandler(async (request) => {
      if (request.query.fail) throw new Error('failed')
      return { found: false }
    })
    scope.addHook('preSerialization', async () => {})
  })
  app.get('/outside', (_request, reply) => reply.callNotFound())
  t.equal((await app.inject('/missing')).body, '{"found":false}')
  t.equal((await app.inject('/outside')).body, '{"found":false}')
  t.equal((await app.inject('/outside?fail=1')).statusCode, 500)
})

test('a handler keeps its name, and a thenable that it returns is asked once', async (t) => {
  const app = await buildApp(t)
  let asked = 0
  app.get('/', function list (request) {
    return {
      then (resolve) {
        asked++
        resolve(`${request.routeOptions.handler.name} ${asked}`)
      }
    }
  })
  t.equal((await call(app)).body, 'bound list 1')
  t.equal(asked, 1)
})

test('a response that Fastify cannot write is thrown at the caller of send', async (t) => {
  const statuses = []
  const mistakes = {
    FST_ERR_REP_INVALID_PAYLOAD_TYPE: (reply) => reply.type('text/plain').send({ an: 'object' }),
    ERR_INVALID_CHAR: (reply) => reply.header('content-disposition', 'attachment; filename=\u2603').send('file')
  }
  function handler (request, reply) {
    const { mistake, defers } = request.query
    if (defers) request.defer(({ outcome }) => statuses.push(outcome.statusCode)).always()
    try {
      mistakes[mistake](reply)
    } catch (error) {
      reply.removeHeader('content-disposition').removeHeader('content-length').code(422).send(error.code)
    }
  }

  const apps = { bare: bareApp(t), once: await buildApp(t), 'child first': bareApp(t) }
  for (const [name, app] of Object.entries(apps)) {
    await app.register(async (child) => {
      if (name === 'child first') await child.register(deferPlugin)
      child.get('/', handler)
      child.get('/passed-on', (_request, reply) => reply.callNotFound())
      child.setNotFoundHandler(handler)
    }, { prefix: '/child' })
    if (name === 'child first') await app.register(deferPlugin)
    const url = await listen(app)
    for (const path of ['/', '/passed-on', '/unknown']) {
      for (const mistake of Object.keys(mistakes)) {
        for (const defers of name === 'bare' ? [''] : ['', '1']) {
          const response = await fetch(`${url}/child${path}?mistake=${mistake}&defers=${defers}`)
          t.equal(response.status, 422, `${name} ${path}`)
          t.equal(await response.text(), mistake, `${name} ${path}`)
        }
      }
    }
    await app.close()
  }
  t.strictSame(statuses, Array(12).fill(422))
})

test("the app's only onSend hook is never taken for ours", async (t) => {
  const app = bareApp(t)
  const handler = (_request, reply) => reply.callNotFound()
  const onSend = async () => 'hooked'
  app.get('/outside', { onSend }, handler)
  app.register(async (child) => {
    await child.register(deferPlugin, { ambient: true })
    child.get('/inside', { onSend }, handler)
    child.setNotFoundHandler(async (request) => {
      request.defer(() => {})
      return 'plain'
    })
  })
  t.equal((await app.inject('/outside')).body, 'hooked')
  t.equal((await app.inject('/inside')).body, 'hooked')
  t.equal((await app.inject('/unknown')).body, 'plain')
  t.equal(await deferPlugin.runWithDefer(() => 'done'), 'done', 'the request from outside has left no trace')
})

test('a connection keeps all its room for listeners, or its lack of a limit', async (t) => {
  const app = await buildApp(t)
  app.get('/', async (request) => `limit ${request.socket.getMaxListeners()}.`)
  for (const { before, after } of [{ before: 10, after: 11 }, { before: 0, after: 0 }]) {
    const client = await connect(app)
    client.peer.setMaxListeners(before)
    client.send('/')
    const [, limit] = /limit (\d+)/.exec(await client.received(/limit \d+\./))
    t.equal(Number(limit), after)
  }
})
