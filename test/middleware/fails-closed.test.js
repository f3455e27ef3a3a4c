'use strict'

const { test } = require('tap')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, latch, middlewareApp, nextTurn } = require('../helpers/app')
const { fetchFrom } = require('../helpers/layers')

const auth = (_request, reply) => reply.code(401).send()

async function boot (options, setup = () => {}) {
  const app = Fastify()
  await app.register(deferPlugin).register(middlewarePlugin, { aliases: { auth }, ...options })
  setup(app)
  await app.ready().finally(() => app.close())
}

test('without the core the boot fails', async (t) => {
  await t.rejects(Fastify().register(middlewarePlugin).ready(), { code: 'FST_DEFER_MISSING_CORE', message: /Register fastify-defer first/ })
})

test('an unknown name or a cycle fails the boot, wherever it stands', async (t) => {
  const unknown = (message) => ({ code: 'FST_DEFER_UNKNOWN_MIDDLEWARE', message })
  t.capture(process, 'emitWarning') // one case also has a filter that matches no route
  const route = (config) => (app) => app.get('/secret', { config }, () => '')
  for (const name of ['auht', 'constructor', '__proto__', 'toString', '', 'auth,auth']) {
    await t.rejects(boot({}, route({ middleware: [name] })), unknown(`'${name}' in config.middleware of GET /secret`))
  }
  await t.rejects(boot({}, route({ withoutMiddleware: ['x'] })), unknown(/config.withoutMiddleware/))
  await t.rejects(boot({ groups: { web: [] } }, route({ middleware: 'web:1' })), unknown(/group takes no parameters/))
  await t.rejects(boot({ use: ['x'] }), unknown(/option 'use'/))
  await t.rejects(boot({ priority: ['x'] }), unknown(/option 'priority'/))
  await t.rejects(boot({ priority: { remove: 'auth' } }), unknown(/edit of option 'priority'/))
  await t.rejects(boot({ groups: { unused: ['x'] } }), unknown(/group 'unused'/))
  await t.rejects(boot({ groups: { web: { append: 'auth' } } }), unknown(/inherited group/))
  await t.rejects(boot({ use: { remove: 'auth' } }), unknown(/edit of option 'use'/))
  await t.rejects(boot({ use: { remove: Object.assign(Object.create(null), { handle: auth }) } }), unknown(/'anonymous'/))
  await t.rejects(boot({}, (app) => app.useMiddleware('x', { only: 'nothing' })), unknown(/useMiddleware/))
  await t.rejects(boot({}, (app) => app.register(async (child) => { child.withoutMiddleware('x') })), unknown(/withoutMiddleware/))
  await t.rejects(boot({ groups: { a: ['b'], b: ['auth', 'a'] } }), { code: 'FST_DEFER_MIDDLEWARE_CYCLE', message: /'a' > 'b' > 'a'/ })
})

test('bad options fail the boot and bad arguments the call', async (t) => {
  const bad = [
    { use: 'auth' }, { use: [undefined] }, { use: { handle: auth } }, { use: { add: [] } }, { use: { replace: { auth: 1 } } }, { use: { replace: [] } },
    { aliases: { auth: undefined } }, { aliases: { auth: { handle: true } } }, { aliases: { 'a:b': auth } }, { aliases: { ' a': auth } }, { aliases: new Map() },
    { groups: { web: 'auth' } }, { groups: { '': [] } }, { groups: { auth: [] } }, { hook: 'onSend' }, { disabled: 'false' }, { global: [] },
    { priority: 'auth' }, { priority: { add: [] } }
  ]
  for (const options of bad) await t.rejects(boot(options), { code: 'FST_DEFER_INVALID_OPTION' }, JSON.stringify(options))
  for (const middleware of [[undefined], null, 5, [['auth']], {}]) {
    await t.rejects(boot({}, (app) => app.get('/', { config: { middleware } }, () => '')), { code: 'FST_DEFER_INVALID_OPTION', message: /config.middleware of GET/ })
  }
  const app = await middlewareApp(t)
  t.throws(() => app.useMiddleware(), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  t.throws(() => app.useMiddleware(auth, { onyl: [] }), { code: 'FST_DEFER_INVALID_ARGUMENT' })
  await app.ready()
  t.throws(() => app.useMiddleware(auth), { code: 'FST_DEFER_ALREADY_STARTED' })
})

test('after an un-awaited register, routes are guarded or refuse every request', async (t) => {
  const app = bareApp(t)
  app.register(deferPlugin).register(middlewarePlugin, { aliases: { auth } })
  const handler = () => t.fail('must not run')
  app.get('/guarded', { config: { middleware: ['auth'] } }, handler)
  app.get('/misspelt', { config: { middleware: ['auht'] } }, handler)
  for (const method of ['GET', 'HEAD', 'GET']) {
    t.equal((await call(app, { method, url: '/guarded' })).statusCode, 401)
    t.equal((await call(app, { method, url: '/misspelt' })).statusCode, 500)
  }
  t.equal((await call(app, '/misspelt')).json().code, 'FST_DEFER_UNKNOWN_MIDDLEWARE')
})

const slowly = async (_request, _reply, payload) => nextTurn().then(() => payload)

const stoppers = {
  throws: [500, () => { throw new Error('no') }],
  'rejects with a status': [403, async () => { throw Object.assign(new Error('no'), { statusCode: 403 }) }],
  'throws a falsy value': [500, () => Promise.reject()], // eslint-disable-line prefer-promise-reject-errors
  'is silent': [500, () => {}],
  'is silent and async': [500, async () => ({ error: 'not a reply' })],
  'calls next too late': [500, (_request, _reply, next) => { setImmediate(next) }],
  'passes an error to next': [500, (_request, _reply, next) => next(new Error('no'))],
  'passes an error to next and throws it': [500, (_request, _reply, next) => {
    const error = new Error('no')
    next(error)
    throw error
  }],
  'sends without returning': [403, async (_request, reply) => { reply.code(403).send({ no: true }) }],
  'returns the reply': [302, async (_request, reply) => reply.redirect('/home')],
  'returns the reply and sends later': [403, (_request, reply) => {
    setImmediate(() => reply.code(403).send())
    return reply
  }],
  'sends and calls next': [403, (_request, reply, next) => reply.code(403).send({ no: true }) && next()],
  'sends and throws': [403, (_request, reply) => {
    reply.code(403).send({ no: true })
    throw new Error('too late')
  }],
  hijacks: [403, (_request, reply) => { reply.hijack().raw.writeHead(403).end() }],
  'is a class that cannot be built': [500, class { constructor () { throw new Error('no') } handle () {} }],
  'is a class with a misspelt handle': [500, class { handel () {} }]
}

for (const [hooks, slow] of [['synchronous', false], ['slow', true]]) {
  test(`with ${hooks} reply hooks, the handler never runs behind a middleware that stops`, async (t) => {
    for (const [name, [statusCode, stopper]] of Object.entries(stoppers)) {
      const app = bareApp(t)
      const events = []
      if (slow) app.addHook('preSerialization', slowly).addHook('onSend', slowly)
      app.register(deferPlugin).register(middlewarePlugin, { use: [async (_request, reply, next) => events.push(await next() && reply.statusCode)] })
      app.get('/', { config: { middleware: [stopper, () => events.push('inner layer')] } }, () => events.push('handler'))
      const statuses = [(await call(app)).statusCode, (await call(app, { method: 'HEAD', url: '/' })).statusCode]
      t.strictSame([statuses, events], [[statusCode, statusCode], [statusCode, statusCode]], `one that ${name}`)
    }
  })
}

test('a silent middleware is named', async (t) => {
  const app = await middlewareApp(t, { aliases: { gate () {} }, use: ['gate:x'] })
  t.match((await call(app)).json(), { code: 'FST_DEFER_MIDDLEWARE_NO_REPLY', message: /'gate:x'/ })
})

test('the error for a Fastify hook that is listed as a layer mentions fromHook', async (t) => {
  const app = await middlewareApp(t, { use: [async function authenticate () {}] })
  t.match(await fetchFrom(app), { status: 500, body: /'authenticate'.*wrap it in fromHook\(\)/ })
})

test('a layer that fails while inner ones are still at work stops them', async (t) => {
  const [proceed, unwound] = [latch(), latch()]
  const app = await middlewareApp(t, {
    use: [(_request, _reply, next) => {
      next()
      throw new Error('no')
    }, async (_request, _reply, next) => unwound.open(await proceed.then(next))]
  })
  app.get('/', () => t.fail('must not run'))
  t.equal((await call(app)).statusCode, 500)
  proceed.open()
  t.match(await unwound, { error: { message: 'no' } })
})

test("a Fastify hook's refusal stops the handler while the layers hold the response", async (t) => {
  const refusals = [
    async (_request, reply) => { reply.code(401).send('no') },
    async (_request, reply) => { reply.code(401).send(new Error('no')) },
    async (_request, reply) => reply.code(401).send('no'),
    async (_request, reply) => { await reply.code(401).send('no') }
  ]
  for (const preHandler of refusals) {
    for (const after of [() => {}, nextTurn]) {
      const app = await middlewareApp(t, { use: [(_request, _reply, next) => next().then(after)] })
      const onSend = refusals.indexOf(preHandler) >= 2 ? slowly : []
      app.get('/', { preHandler, onSend }, () => t.fail('must not run'))
      t.equal((await call(app)).statusCode, 401)
    }
  }
})
