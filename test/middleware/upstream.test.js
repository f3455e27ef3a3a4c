'use strict'

// What becomes of a response that a layer fails, replaces or keeps too long after `next()`.

const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, call, counts, latch, middlewareApp, never, nextTurn, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { afterNext, answerThrough, fetchFrom, httpError, passThrough } = require('../helpers/layers')

/**
 * Makes one request to an app that has its own error handler, and `layer` inside an outer one.
 * In `answer`, `outer` is 'yes' if the outer layer could set a header. `events` has its unwinding and its terminate.
 */
async function visit (t, layer, handler, routeOptions = {}) {
  const events = []
  const outer = {
    handle: afterNext(({ error }, reply) => {
      events.push(`unwound ${error?.message}`)
      reply.header('x-outer', 'yes')
    }),
    terminate: () => events.push('terminate')
  }
  const app = await middlewareApp(t, { use: [outer, layer] })

  let errorPages = 0
  app.setErrorHandler(async (error, _request, reply) => {
    await nextTurn()
    if (error.statusCode !== undefined) reply.code(error.statusCode)
    errorPages++
    return `error page ${errorPages}`
  })
  app.all('/', routeOptions, handler)

  const { status, body, headers } = await fetchFrom(app)
  await app.drainDeferred()
  return { answer: { status, body, outer: headers.get('x-outer') }, headers, events, logs: app.logs }
}

const fine = async () => 'fine'
const conflict = async () => { throw httpError(409, 'internal') }
const withTimeout = (timeout) => ({ config: { defer: { timeout } } })

test('a layer that rethrows response.error keeps the response', async (t) => {
  const rethrow = afterNext(({ error }) => {
    if (error) throw error
  })
  const { answer, events, logs } = await visit(t, rethrow, conflict)
  t.strictSame(answer, { status: 409, body: 'error page 1', outer: 'yes' })
  t.strictSame(events, ['unwound internal', 'terminate'])
  t.strictSame(logs, [])
})

/** Ways in which a layer fails after `next()`, each with the status that results. */
const failures = {
  'throws one with a status': [402, () => { throw httpError(402, 'other') }],
  'throws one without a status': [500, () => { throw new Error('other') }],
  'throws one with an impossible status': [500, () => { throw Object.assign(new Error('other'), { status: 900 }) }],
  'sets a status and throws': [409, (_response, reply) => {
    reply.code(409)
    throw new Error('other')
  }],
  'sets a success and throws': [500, (_response, reply) => {
    reply.status(201)
    throw new Error('other')
  }],
  'sends one': [402, (_response, reply) => reply.send(httpError(402, 'other'))],
  'sends one without returning': [500, (_response, reply) => { reply.send(new Error('other')) }],
  'sends what cannot be serialized': [409, (_response, reply) => {
    reply.serializer(() => {
      reply.serializer(String)
      throw httpError(409, 'other')
    })
    return reply.code(409).type('text/x').send('text')
  }]
}

test("a layer's new error goes through the error handler with its own status, also over an error", async (t) => {
  for (const [way, [status, act]] of Object.entries(failures)) {
    for (const [handler, body] of [[conflict, 'error page 2'], [fine, 'error page 1']]) {
      const { answer, events } = await visit(t, afterNext(act), handler)
      t.strictSame(answer, { status, body, outer: 'yes' }, `a layer that ${way}`)
      t.strictSame(events, ['unwound other', 'terminate'])
    }
  }
})

test('the layers unwind when Fastify has to write a replacement without its hooks', async (t) => {
  const events = []
  const outer = {
    handle: afterNext(() => { throw new Error('late') }),
    terminate: () => events.push('terminate')
  }
  const inner = afterNext((_response, reply) => reply.send('other'))
  const app = bareApp(t)
  app.addHook('onSend', async (_request, _reply, payload) => {
    if (payload !== 'fine') throw new Error('broken hook')
    return payload
  })
  await app.register(deferPlugin).register(middlewarePlugin, { use: [outer, inner] })
  app.get('/', fine)

  t.match(await call(app), { statusCode: 500, body: /broken hook/ })
  t.strictSame(events, ['terminate'])
  t.match(app.logs.at(-1), { msg: 'middleware failed too late to change the response', err: { message: 'late' } })
})

test("a layer's failure is logged if it then sends a response, and a stream that it assigned is closed", async (t) => {
  const assigned = new PassThrough()
  async function layer (_request, reply, next) {
    const response = await next()
    response.payload = assigned
    next()
    reply.send('other')
  }
  const { answer, logs } = await visit(t, layer, fine)
  t.strictSame(answer, { status: 200, body: 'other', outer: 'yes' })
  t.ok(assigned.destroyed)
  t.match(logs, [{ err: { code: 'FST_DEFER_MIDDLEWARE_NEXT_TWICE' } }])
})

test('an error that a layer both sends and throws is not logged as a second failure', async (t) => {
  const error = httpError(402, 'other')
  const layer = afterNext((_response, reply) => {
    reply.send(error)
    throw error
  })
  const app = await middlewareApp(t, { use: [layer] })
  app.get('/', fine)
  t.equal((await fetchFrom(app)).status, 402)
  t.strictSame(app.logs, [])
})

test('a layer that is stuck after next() fails after timeout', async (t) => {
  const { answer, events } = await visit(t, afterNext(never), fine, withTimeout(20))
  t.strictSame(answer, { status: 500, body: 'error page 1', outer: 'yes' })
  t.match(events, [/kept the response for more than 20 ms/, 'terminate'])
})

test('with a timeout of 0, a layer may take its time', async (t) => {
  async function slow (_request, _reply, next) {
    await turns(2)
    await next()
    await turns(3)
  }
  const { answer } = await visit(t, slow, fine, withTimeout(0))
  t.strictSame(answer, { status: 200, body: 'fine', outer: 'yes' })
})

test('a replaced body loses the old content-length', async (t) => {
  const page = 'a longer page '.repeat(20)
  const replacers = [
    (response) => { response.payload = Readable.from([page]) },
    (_response, reply) => reply.send(Readable.from([page]))
  ]
  for (const replace of replacers) {
    const { status, headers, body } = await answerThrough(t, afterNext(replace), conflict)
    t.equal(status, 409)
    t.equal(headers.get('content-length'), null)
    t.equal(body, page)
  }
})

async function denied () {
  const headers = { 'x-why': 'policy', 'x-edit': 'old', 'set-cookie': 'a=1', 'content-length': '6' }
  return new Response('denied', { status: 403, headers })
}

test('a web Response shows its status to a layer, and keeps whatever the layer does not change', async (t) => {
  const changes = {
    nothing: { act () {} },
    'the body': {
      async act (response, reply) {
        response.payload = `${await response.payload.text()} with ${reply.statusCode}`
      },
      body: 'denied with 403'
    },
    'the status': {
      act (_response, reply) { reply.statusCode = 451 },
      status: 451
    },
    'the body and a header': {
      act (response, reply) {
        reply.header('x-edit', 'new')
        response.payload = 'edited'
      },
      body: 'edited',
      header: 'new'
    }
  }
  for (const [what, { act, status = 403, body = 'denied', header = 'old' }] of Object.entries(changes)) {
    const { answer, headers } = await visit(t, afterNext(act), denied)
    t.strictSame(answer, { status, body, outer: 'yes' }, `a layer that changes ${what}`)
    t.equal(headers.get('x-edit'), header)
    t.equal(headers.get('x-why'), 'policy')
    t.strictSame(headers.getSetCookie(), ['a=1'])
  }
})

test('a web Response that a layer assigns takes nothing over from the old one', async (t) => {
  const layer = afterNext((response) => { response.payload = new Response('new', { status: 201 }) })
  const { answer, headers } = await visit(t, layer, denied)
  t.strictSame(answer, { status: 201, body: 'new', outer: 'yes' })
  t.equal(headers.get('x-why'), null)
})

test('a text that a layer assigns does not get the encoding of the old web Response', async (t) => {
  const layer = afterNext((response) => { response.payload = 'plain' })
  const { answer } = await visit(t, layer, async () => new Response('x', { headers: { 'content-encoding': 'gzip' } }))
  t.strictSame(answer, { status: 200, body: 'plain', outer: 'yes' })
})

const setups = {
  'on bare Fastify': async (t) => bareApp(t),
  'behind a layer': (t) => middlewareApp(t, { use: [passThrough()] })
}

for (const [setup, build] of Object.entries(setups)) {
  test(`${setup}, @fastify/etag gives no tag to a response without a payload`, async (t) => {
    const app = await build(t)
    await app.register(require('@fastify/etag'))
    app.get('/sent', (_request, reply) => { reply.send() })
    app.register(async (scope) => { scope.get('/returned', async () => {}) })

    for (const request of [{ method: 'HEAD', url: '/sent' }, { method: 'GET', url: '/returned' }]) {
      const { statusCode, body, headers } = await app.inject(request)
      t.equal(statusCode, 200)
      t.equal(body, '')
      t.equal(headers.etag, undefined)
    }
  })

  test(`${setup}, a later onSend hook can serialize a payload that Fastify has not`, async (t) => {
    const app = await build(t)
    app.get('/', { onSend: async (_request, _reply, rows) => rows.join(',') }, async (_request, reply) => {
      reply.type('text/csv')
      return [1, 2]
    })
    const { statusCode, body, headers } = await app.inject('/')
    t.equal(statusCode, 200)
    t.equal(body, '1,2')
    t.equal(headers.etag, undefined)
  })
}

test("a layer's stream is not cut off by a handler that ends late and returns nothing", async (t) => {
  const stream = new PassThrough()
  const assigned = latch()
  const layer = afterNext((response) => {
    response.payload = stream
    assigned.open()
  })
  const { answer } = await visit(t, layer, async (_request, reply) => {
    reply.send('first')
    await assigned
    await nextTurn()
    setImmediate(() => stream.end('streamed'))
  })
  t.strictSame(answer, { status: 200, body: 'streamed', outer: 'yes' })
})

test('layers that unwind for want of an outcome do not delay the response that follows', async (t) => {
  const [started, unwinding, answered] = [latch(), latch(), latch()]
  const layer = afterNext(async ({ error }) => {
    unwinding.open(error)
    await answered
  })
  const app = await middlewareApp(t, { use: [layer] })
  app.get('/', withTimeout(100), (request, reply) => { started.open({ request, reply }) })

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

test('a layer that returns the reply in place of next() may send later', async (t) => {
  function sendsLater (_request, reply) {
    turns(2).then(() => reply.code(401).send('later'))
    return reply
  }
  const { answer } = await visit(t, sendsLater, () => t.fail('refused'), withTimeout(0))
  t.strictSame(answer, { status: 401, body: 'later', outer: 'yes' })
})

test('a layer may send from a next() that it does not await', async (t) => {
  function layer (_request, reply, next) {
    next().then(() => reply.send('replaced'))
  }
  const { answer } = await visit(t, layer, async () => {
    await nextTurn()
    return 'fine'
  })
  t.strictSame(answer, { status: 200, body: 'replaced', outer: 'yes' })
})
