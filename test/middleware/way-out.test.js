'use strict'

const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, counts, latch, middlewareApp, never, nextTurn, turns } = require('../helpers/app')
const { listen, transports } = require('../helpers/client')

const failure = (statusCode, message) => Object.assign(new Error(message), { statusCode })

/** An app with its own error handler, and `layer` inside one that sets a header. `ended` lists what unwound and terminated. */
async function siteWith (t, layer, handler, routeOptions = {}) {
  const ended = []
  const outer = {
    handle: (_request, reply, next) => next().then(({ error }) => ended.push(`unwound ${error?.message}`) && reply.header('x-outer', 'yes')),
    terminate: () => ended.push('terminate')
  }
  const app = await middlewareApp(t, { use: [outer, layer] })
  let rendered = 0
  app.setErrorHandler(async (error, _request, reply) => {
    await nextTurn()
    if (error.statusCode !== undefined) reply.code(error.statusCode)
    return `error page ${++rendered}`
  })
  app.all('/', routeOptions, handler)
  const response = await fetch(await listen(app), { redirect: 'manual' })
  const body = await response.text()
  await app.drainDeferred()
  return { app, ended, headers: response.headers, answer: [response.status, body, response.headers.get('x-outer')] }
}

const conflict = async () => { throw failure(409, 'internal') }

test('rethrowing response.error keeps the response', async (t) => {
  const { answer, ended, app } = await siteWith(t, async (_request, _reply, next) => {
    const { error } = await next()
    if (error) throw error
  }, conflict)
  t.strictSame([answer, ended, app.logs], [[409, 'error page 1', 'yes'], ['unwound internal', 'terminate'], []])
})

test("any other error goes through the app's error handler with its own status, also over an error response", async (t) => {
  const ways = {
    'throws one with a status': [402, () => { throw failure(402, 'other') }],
    'throws one without': [500, () => { throw new Error('other') }],
    'throws one with an impossible status': [500, () => { throw Object.assign(new Error('other'), { status: 900 }) }],
    'sets a status and throws': [409, (reply) => { throw reply.code(409) && new Error('other') }],
    'sets a success and throws': [500, (reply) => { throw reply.status(201) && new Error('other') }],
    'sends one': [402, (reply) => reply.send(failure(402, 'other'))],
    'sends one without returning': [500, (reply) => { reply.send(new Error('other')) }],
    'sends what cannot be serialized': [409, (reply) => reply.code(409).type('text/x').serializer(() => { throw reply.serializer(String) && failure(409, 'other') }).send('text')]
  }
  for (const [way, [status, act]] of Object.entries(ways)) {
    for (const [handler, page] of [[conflict, 2], [async () => 'fine', 1]]) {
      const { answer, ended } = await siteWith(t, (_request, reply, next) => next().then(() => act(reply)), handler)
      t.strictSame([answer, ended], [[status, `error page ${page}`, 'yes'], ['unwound other', 'terminate']], `a layer that ${way}`)
    }
  }
})

test('the layers unwind when Fastify has to write a replacement without its hooks', async (t) => {
  const app = bareApp(t)
  const ended = []
  app.addHook('onSend', async (_request, _reply, payload) => payload === 'fine' ? payload : Promise.reject(new Error('broken hook')))
  const late = (_request, _reply, next) => next().then(() => { throw new Error('late') })
  await app.register(deferPlugin).register(middlewarePlugin, { use: [{ handle: late, terminate: () => ended.push('terminate') }, (_request, reply, next) => next().then(() => reply.send('other'))] })
  app.get('/', async () => 'fine')
  t.match([await call(app), ended], [{ statusCode: 500, body: /broken hook/ }, ['terminate']])
  t.match(app.logs.at(-1), { msg: 'middleware failed too late to change the response', err: { message: 'late' } })
})

test("a layer's own failure is logged if it replaces the response first, and what it had assigned is released", async (t) => {
  const assigned = new PassThrough()
  const { answer, app } = await siteWith(t, async (_request, reply, next) => {
    (await next()).payload = assigned
    next()
    reply.send('other')
  }, async () => 'fine')
  t.strictSame([answer, assigned.destroyed], [[200, 'other', 'yes'], true])
  t.match(app.logs, [{ err: { code: 'FST_DEFER_MIDDLEWARE_NEXT_TWICE' } }])
})

test('a layer that is stuck on the way out fails after timeout, unless that is 0', async (t) => {
  const stuck = await siteWith(t, (_request, _reply, next) => next().then(never), async () => 'fine', { config: { defer: { timeout: 20 } } })
  t.match([stuck.answer, stuck.ended], [[500, 'error page 1', 'yes'], [/kept the response for more than 20 ms/, 'terminate']])
  const slow = await siteWith(t, (_request, reply, next) => turns(2).then(() => next()).then(() => turns(3)), async () => 'fine', { config: { defer: { timeout: 0 } } })
  t.strictSame(slow.answer, [200, 'fine', 'yes'])
})

test('a replaced body loses the old content-length', async (t) => {
  const long = 'a longer page '.repeat(20)
  for (const replace of [(response) => { response.payload = Readable.from([long]) }, (_response, reply) => reply.send(Readable.from([long]))]) {
    const app = await middlewareApp(t, { use: [async (_request, reply, next) => replace(await next(), reply)] })
    app.get('/', conflict)
    const response = await fetch(await listen(app))
    t.strictSame([response.status, response.headers.get('content-length'), await response.text()], [409, null, long])
  }
})

test('a web Response shows its status, and keeps status and headers when its body is replaced', async (t) => {
  const denied = async () => new Response('denied', { status: 403, headers: { 'x-why': 'policy', 'x-edit': 'old', 'set-cookie': 'a=1', 'content-length': '6' } })
  const edits = {
    nothing: [() => {}, 403, 'denied', 'old'],
    'the body': [async (response, reply) => { response.payload = `${await response.payload.text()} with ${reply.statusCode}` }, 403, 'denied with 403', 'old'],
    'the status': [(_response, reply) => { reply.statusCode = 451 }, 451, 'denied', 'old'],
    'the body and a header': [(response, reply) => { response.payload = reply.header('x-edit', 'new') && 'edited' }, 403, 'edited', 'new']
  }
  for (const [what, [edit, status, body, edited]] of Object.entries(edits)) {
    const { answer, headers } = await siteWith(t, async (_request, reply, next) => edit(await next(), reply), denied)
    t.strictSame([answer, headers.get('x-why'), headers.get('x-edit'), headers.getSetCookie()], [[status, body, 'yes'], 'policy', edited, ['a=1']], `editing ${what}`)
  }
  const whole = await siteWith(t, async (_request, _reply, next) => { (await next()).payload = new Response('new', { status: 201 }) }, denied)
  t.strictSame([whole.answer, whole.headers.get('x-why')], [[201, 'new', 'yes'], null])
  const decoded = await siteWith(t, async (_request, _reply, next) => { (await next()).payload = 'plain' }, async () => new Response('x', { headers: { 'content-encoding': 'gzip' } }))
  t.strictSame(decoded.answer, [200, 'plain', 'yes'])
})

test('a payload that no layer touched goes on as it came, for @fastify/etag and for a later hook', async (t) => {
  const answers = []
  for (const use of [undefined, [(_request, _reply, next) => next()]]) {
    const app = use === undefined ? bareApp(t) : await middlewareApp(t, { use })
    await app.register(require('@fastify/etag'))
    app.get('/empty', (_request, reply) => { reply.send() })
    app.register(async (scope) => scope.get('/empty-too', async () => {}) && undefined)
    const csv = use === undefined ? bareApp(t) : await middlewareApp(t, { use })
    csv.get('/', { onSend: async (_request, _reply, rows) => rows.join(',') }, async (_request, reply) => reply.type('text/csv') && [1, 2])
    const responses = [await app.inject({ method: 'HEAD', url: '/empty' }), await app.inject('/empty-too'), await csv.inject('/')]
    answers.push(responses.map(({ statusCode, body, headers }) => [statusCode, body, headers.etag]))
  }
  t.strictSame(answers, Array(2).fill([[200, '', undefined], [200, '', undefined], [200, '1,2', undefined]]))
})

test("a layer's stream is not cut off by a handler that ends late and returns nothing", async (t) => {
  const [stream, released] = [new PassThrough(), latch()]
  const { answer } = await siteWith(t, async (_request, _reply, next) => {
    (await next()).payload = stream
    released.open()
  }, async (_request, reply) => {
    reply.send('first')
    await released.then(nextTurn)
    nextTurn().then(() => stream.end('streamed'))
  })
  t.strictSame(answer, [200, 'streamed', 'yes'])
})

test('layers that unwind for want of an outcome do not hold up the response that follows', async (t) => {
  const [started, unwinding, answered] = [latch(), latch(), latch()]
  const app = await middlewareApp(t, { use: [(_request, _reply, next) => next().then(({ error }) => unwinding.open(error) ?? answered)] })
  app.get('/', { config: { defer: { timeout: 100 } } }, (request, reply) => { started.open({ request, reply }) })
  const client = await transports['HTTP/1.1'].start(app, '/')
  const { request, reply } = await started
  await client.hangUp()
  t.match(await unwinding, { code: 'FST_DEFER_NO_OUTCOME' })
  reply.send('at last')
  answered.open()
  await nextTurn()
  request.defer(() => {})
  await app.drainDeferred()
  t.strictSame(counts(app), { completed: 1 })
})

test('a layer may send later on the way in, and from a next() that it does not await', async (t) => {
  const sendsLater = (_request, reply) => turns(2).then(() => reply.code(401).send('later')) && reply
  t.strictSame((await siteWith(t, sendsLater, () => t.fail('refused'), { config: { defer: { timeout: 0 } } })).answer, [401, 'later', 'yes'])
  const unawaited = (_request, reply, next) => { next().then(() => reply.send('replaced')) }
  t.strictSame((await siteWith(t, unawaited, () => turns(1).then(() => 'fine'))).answer, [200, 'replaced', 'yes'])
})
