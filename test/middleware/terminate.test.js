'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, counts, latch, middlewareApp, nextTurn } = require('../helpers/app')
const { afterNext } = require('../helpers/layers')

test('terminate runs for route middleware and then for global, whether or not handle was reached', async (t) => {
  const ran = []
  const noting = (name, handle) => ({
    handle,
    terminate: (_request, reply, ...params) => ran.push([name, reply.statusCode, ...params].join(' '))
  })
  function refuse (request, reply) {
    request.defer(() => ran.push('callback')).always()
    return reply.code(401).send()
  }
  const app = await middlewareApp(t, {
    aliases: { a: noting('a'), b: noting('b', () => t.fail('not reached')) },
    use: [noting('g1', refuse), noting('g2')]
  })
  app.addTerminateHook(() => ran.push('scope hook'))
  const config = { middleware: ['a:1,2', 'b'], defer: { terminate: () => ran.push('route hook') } }
  app.post('/', { config }, () => '')

  await call(app, { method: 'POST', url: '/' })
  t.strictSame(ran.splice(0), ['callback', 'route hook', 'a 401 1 2', 'b 401', 'g1 401', 'g2 401', 'scope hook'])

  // A body that cannot be parsed reaches no handle at all.
  await call(app, { method: 'POST', url: '/', body: '{', headers: { 'content-type': 'application/json' } })
  t.strictSame(ran, ['route hook', 'a 400 1 2', 'b 400', 'g1 400', 'g2 400', 'scope hook'])
})

test('a terminate that fails is reported by name, and the rest run', async (t) => {
  const broken = { terminate () { throw new Error('boom') } }
  const app = await middlewareApp(t, { aliases: { broken }, use: ['broken:1', { terminate () {} }] })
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

    constructor () {
      instances++
      if (instances === 2) bothStarted.open()
    }

    handle (request, _reply, next, param) {
      this.#notes.push(request.url + param)
      return next()
    }

    terminate () {
      ended.push(this.#notes.join())
    }
  }
  const app = await middlewareApp(t, { aliases: { collect: Collector } })
  app.get('/:id', { config: { middleware: ['collect:1', 'collect:2'] } }, async () => {
    await bothStarted
    return ''
  })

  await Promise.all([call(app, '/a'), call(app, '/b')])
  t.equal(instances, 2)
  t.strictSame(ended.sort(), ['/a1,/a2', '/a1,/a2', '/b1,/b2', '/b1,/b2'])
})

test('handle and terminate are found however a class or object is written', async (t) => {
  const ran = []
  function handle (_request, _reply, next) {
    ran.push('handle')
    return next()
  }
  function terminate () {
    ran.push('terminate')
  }
  function Compiled () {}
  Object.assign(Compiled.prototype, { handle, terminate })

  const both = ['handle', 'terminate']
  const shapes = {
    'a class that was compiled to a function': [Compiled, both],
    'an instance': [new Compiled(), both],
    'a function with terminate': [Object.assign((...args) => handle(...args), { terminate }), both],
    'a class with two fields': [class {
      handle = handle
      terminate = terminate
    }, both],
    'a class with a method and a field': [class {
      handle (...args) { return handle(...args) }
      terminate = terminate
    }, both],
    'a class with only a handle field': [class { handle = handle }, ['handle']],
    'a class with only terminate': [class { terminate () { terminate() } }, ['terminate']]
  }
  for (const [shape, [middleware, expected]] of Object.entries(shapes)) {
    const app = await middlewareApp(t, { use: [middleware] })
    app.get('/', async () => 'body')
    t.equal((await call(app)).body, 'body', shape)
    t.strictSame(ran.splice(0), expected)
    t.strictSame(app.reports, [])
  }
})

test('the option resolve builds the instance, at once or later', async (t) => {
  class Greeter {
    constructor (greeting) {
      this.greeting = greeting
    }

    async handle (_request, _reply, next) {
      const response = await next()
      response.payload = this.greeting
    }

    terminate () {
      t.equal(this.greeting, 'hello /')
    }
  }
  const build = (Class, request) => new Class(`hello ${request.url}`)
  for (const resolve of [build, async (...args) => build(...args)]) {
    const app = await middlewareApp(t, { use: [Greeter], resolve })
    app.get('/', async () => '')
    t.equal((await call(app)).body, 'hello /')
    t.strictSame(counts(app), { completed: 1 })
  }
})

test("a request fails if the option resolve gives something without the class's handle", async (t) => {
  class Auth {
    handle () {}
    terminate () {}
  }
  for (const instance of [undefined, { terminate () {} }]) {
    const app = await middlewareApp(t, { use: [Auth], resolve: () => instance })
    app.get('/', () => t.fail('must not run'))
    t.equal((await call(app)).json().code, 'FST_DEFER_INVALID_MIDDLEWARE')
  }
})

test('with inline, work follows the layers and goes by their status', async (t) => {
  const ran = []
  const conflict = {
    handle: afterNext(async (_response, reply) => {
      await nextTurn()
      ran.push('unwound')
      reply.code(409)
    }),
    terminate: () => ran.push('terminate')
  }
  const app = bareApp(t)
  app.register(deferPlugin, { inline: true }).register(middlewarePlugin, { use: [conflict] })
  app.get('/', async (request) => {
    request.defer(() => ran.push('callback'))
    return ''
  })
  await app.inject('/')
  t.strictSame(ran, ['unwound', 'terminate'])
})
