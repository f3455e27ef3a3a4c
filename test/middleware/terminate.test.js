'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, counts, latch, middlewareApp, nextTurn } = require('../helpers/app')

test('terminate runs for route middleware, then global, reached or not, between the other hooks', async (t) => {
  const ran = []
  const noting = (name, handle) => ({ handle, terminate: (_request, reply, ...params) => ran.push([name, reply.statusCode, ...params].join(' ')) })
  const app = await middlewareApp(t, {
    aliases: { a: noting('a'), b: noting('b', () => t.fail('not reached')) },
    use: [noting('g1', (request, reply) => request.defer(() => ran.push('callback')).always() && reply.code(401).send()), noting('g2')]
  })
  app.addTerminateHook(() => ran.push('scope hook'))
  app.post('/', { config: { middleware: ['a:1,2', 'b'], defer: { terminate: () => ran.push('route hook') } } }, () => '')
  await call(app, { method: 'POST', url: '/' })
  t.strictSame(ran.splice(0), ['callback', 'route hook', 'a 401 1 2', 'b 401', 'g1 401', 'g2 401', 'scope hook'])
  await call(app, { method: 'POST', url: '/', body: '{', headers: { 'content-type': 'application/json' } })
  t.strictSame(ran, ['route hook', 'a 400 1 2', 'b 400', 'g1 400', 'g2 400', 'scope hook'], 'a body that cannot be parsed reaches no handle')
})

test('a terminate that fails is reported by name, and the rest run', async (t) => {
  const app = await middlewareApp(t, { aliases: { broken: { terminate () { throw new Error('boom') } } }, use: ['broken:1', { terminate () {} }] })
  await call(app)
  t.match(app.reports, [{ name: 'broken:1', error: { message: 'boom' } }])
  t.strictSame(counts(app), { failed: 1, completed: 1 })
})

test('a class gets one instance per request, shared by all its uses', async (t) => {
  const ended = []
  const bothStarted = latch()
  let instances = 0
  class Collector {
    #notes = []
    constructor () { if (++instances === 2) bothStarted.open() }
    handle (request, _reply, next, param) { return this.#notes.push(request.url + param) && next() }
    terminate () { ended.push(this.#notes.join()) }
  }
  const app = await middlewareApp(t, { aliases: { collect: Collector } })
  app.get('/:id', { config: { middleware: ['collect:1', 'collect:2'] } }, () => bothStarted.then(() => ''))
  await Promise.all([call(app, '/a'), call(app, '/b')])
  t.strictSame([instances, ended.sort()], [2, ['/a1,/a2', '/a1,/a2', '/b1,/b2', '/b1,/b2']])
})

test('every way of writing a class or object works', async (t) => {
  const ran = []
  function Compiled () {}
  Compiled.prototype.handle = (_request, _reply, next) => ran.push('handle') && next()
  Compiled.prototype.terminate = () => ran.push('terminate')
  const { handle, terminate } = Compiled.prototype
  const shapes = [
    [Compiled, ['handle', 'terminate']],
    [new Compiled(), ['handle', 'terminate']],
    [Object.assign((...args) => handle(...args), { terminate }), ['handle', 'terminate']],
    [class { handle = handle; terminate = terminate }, ['handle', 'terminate']],
    [class { handle (...args) { return handle(...args) } terminate = terminate }, ['handle', 'terminate']],
    [class { handle = handle }, ['handle']],
    [class { terminate () { terminate() } }, ['terminate']]
  ]
  for (const [middleware, expected] of shapes) {
    const app = await middlewareApp(t, { use: [middleware] })
    app.get('/', async () => 'body')
    t.strictSame([(await call(app)).body, ran.splice(0), app.reports], ['body', expected, []])
  }
})

test('resolve builds the instance, at once or later', async (t) => {
  class Greeter {
    constructor (greeting) { this.greeting = greeting }
    async handle (_request, _reply, next) { (await next()).payload = this.greeting }
    terminate () { t.equal(this.greeting, 'hello /') }
  }
  const build = (Class, request) => new Class(`hello ${request.url}`)
  for (const resolve of [build, async (...args) => build(...args)]) {
    const app = await middlewareApp(t, { use: [Greeter], resolve })
    app.get('/', async () => '')
    t.strictSame([(await call(app)).body, counts(app)], ['hello /', { completed: 1 }])
  }
  for (const wrong of [undefined, { terminate () {} }]) {
    const app = await middlewareApp(t, { use: [Greeter], resolve: () => wrong })
    app.get('/', () => t.fail('must not run'))
    t.equal((await call(app)).json().code, 'FST_DEFER_INVALID_MIDDLEWARE')
  }
})

test('with inline, work follows the layers and goes by their status', async (t) => {
  const ran = []
  const app = bareApp(t).register(deferPlugin, { inline: true }).register(middlewarePlugin, {
    use: [{
      handle: (_request, reply, next) => next().then(nextTurn).then(() => ran.push('unwound') && reply.code(409).statusCode),
      terminate: () => ran.push('terminate')
    }]
  })
  app.get('/', async (request) => request.defer(() => ran.push('callback')) && '')
  await app.inject('/')
  t.strictSame(ran, ['unwound', 'terminate'])
})
