'use strict'

// Which responses count as a success.

const { test } = require('tap')
const { bareApp, buildApp, call, counts, latch, nextTurn } = require('./helpers/app')
const { listen, transports } = require('./helpers/client')

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  const { start, server } = transports[transport]

  test(`over ${transport}, the verdict follows what the client was sent`, async (t) => {
    const app = await buildApp(t, {}, server)
    const handlers = {
      'throws-after': [true, (reply) => { reply.send('ok'); reply.request.defer(() => {}); throw new Error('late') }],
      'fails-after': [true, (reply) => { reply.send('ok').code(500) }],
      'succeeds-after': [false, (reply) => { reply.code(500).send('no').code(200) }]
    }
    let verdict
    app.get('/:name', (request, reply) => {
      nextTurn().then(() => request.defer(({ outcome }) => verdict.open(outcome.ok)).always())
      handlers[request.params.name][1](reply)
    })
    for (const [name, [ok]] of Object.entries(handlers)) {
      verdict = latch()
      await start(app, `/${name}`)
      t.equal(await verdict, ok, name)
    }
    await app.drainDeferred()
    t.strictSame(counts(app), { completed: 4 })
  })
}

test('an error that goes out as a success is ok only if the error handler chose that status', async (t) => {
  const cases = {
    'sets nothing': [undefined, (reply) => reply.send('oops'), 200, false],
    "leaves the handler's status": [201, (reply) => reply.send('oops'), 201, false],
    'sets a status too late': [undefined, (reply) => reply.send('oops').code(200), 200, false],
    'says 200': [undefined, (reply) => reply.code(200).send('fine'), 200, true],
    "repeats the handler's status": [201, (reply) => reply.code(201).send('fine'), 201, true],
    'sends a Response': [undefined, (reply) => reply.send(new Response('fine')), 200, true],
    redirects: [undefined, (reply) => reply.redirect('/login'), 302, true]
  }
  for (const inline of [false, true]) {
    for (const [name, [before, render, statusCode, ok]] of Object.entries(cases)) {
      const app = await buildApp(t, { inline })
      const outcomes = []
      app.setErrorHandler((_error, _request, reply) => { render(reply) })
      app.get('/', async (request, reply) => {
        request.defer(({ outcome }) => outcomes.push([outcome.statusCode, outcome.ok])).always()
        if (before !== undefined) reply.code(before)
        throw new Error('failed')
      })
      t.strictSame([(await call(app)).statusCode, outcomes], [statusCode, [[statusCode, ok]]], `one that ${name}`)
    }
  }
})

test('a status below 400 is ok', async (t) => {
  const app = await buildApp(t)
  const ran = []
  app.get('/:status', async (request, reply) => {
    request.defer(({ outcome }) => ran.push(outcome.statusCode))
    return reply.code(request.params.status).send()
  })
  for (const status of [200, 204, 302, 399, 400, 404, 500]) await call(app, `/${status}`)
  t.strictSame(ran, [200, 204, 302, 399])
  t.strictSame(counts(app), { completed: 4, skipped: 3 })
})

test('the final status counts, whatever was thrown', async (t) => {
  const app = await buildApp(t, { always: true })
  const error = new Error('boom')
  const outcomes = []
  app.addHook('preHandler', async (request) => { request.defer(({ outcome }) => outcomes.push(outcome)) })
  app.get('/thrown', async () => { throw error })
  app.get('/recovered', { errorHandler: (_error, _request, reply) => reply.redirect('/') }, async (_request, reply) => {
    reply.code(303)
    throw error
  })
  app.get('/response', async () => new Response(null, { status: 409 }))
  app.get('/after-send', (_request, reply) => {
    reply.send('sent')
    throw error
  })
  const url = await listen(app)
  for (const path of ['thrown', 'recovered', 'response', 'after-send']) {
    await (await fetch(`${url}/${path}`, { redirect: 'manual' })).text()
    await app.drainDeferred()
  }
  t.strictSame(outcomes.map(({ ok, statusCode, error }) => [ok, statusCode, error]), [
    [false, 500, error], [true, 303, error], [false, 409, undefined], [true, 200, undefined]
  ])
})

test("an error handler's redirect stays a 302, as it is without the plugin", async (t) => {
  for (const app of [bareApp(t), await buildApp(t)]) {
    app.setErrorHandler((error, _request, reply) => reply.redirect('/login', error.redirectWith))
    app.get('/coded', { errorHandler: (_error, _request, reply) => reply.code(301).redirect('/') }, () => { throw new Error('moved') })
    app.get('/', async () => { throw Object.assign(new Error('who?'), { statusCode: 401 }) })
    app.get('/explicit', () => { throw Object.assign(new Error('who?'), { redirectWith: 307 }) })
    t.strictSame([(await app.inject('/')).statusCode, (await app.inject('/explicit')).statusCode, (await app.inject('/coded')).statusCode], [302, 307, 301])
  }
})

test('inline work does not run for a response that was destroyed before it was sent', async (t) => {
  const app = await buildApp(t, { inline: true })
  app.get('/', async (request, reply) => {
    request.defer(() => t.fail('the client got nothing'))
    reply.raw.destroy()
    return 'too late'
  })
  await t.rejects(fetch(await listen(app)))
  await app.close()
  t.strictSame(counts(app), { skipped: 1 })
})
