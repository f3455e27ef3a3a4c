'use strict'

// Which responses count as a success.

const { test } = require('tap')
const { bareApp, buildApp, call, counts, latch, nextTurn } = require('../helpers/app')
const { listen, transports } = require('../helpers/client')

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  const { start, server } = transports[transport]

  test(`over ${transport}, the outcome follows what the client was sent`, async (t) => {
    const app = await buildApp(t, {}, server)
    const cases = {
      'throws-after': {
        ok: true,
        respond (reply) {
          reply.send('ok')
          reply.request.defer(() => {})
          throw new Error('late')
        }
      },
      'fails-after': { ok: true, respond: (reply) => reply.send('ok').code(500) },
      'succeeds-after': { ok: false, respond: (reply) => reply.code(500).send('no').code(200) }
    }
    let wasOk
    app.get('/:name', (request, reply) => {
      nextTurn().then(() => request.defer(({ outcome }) => wasOk.open(outcome.ok)).always())
      cases[request.params.name].respond(reply)
    })
    for (const [name, { ok }] of Object.entries(cases)) {
      wasOk = latch()
      await start(app, `/${name}`)
      t.equal(await wasOk, ok, name)
    }
    await app.drainDeferred()
    t.strictSame(counts(app), { completed: 4 })
  })
}

test('an error that goes out as a success is ok only if the error handler chose that status', async (t) => {
  const cases = {
    'sets nothing': { render: (reply) => reply.send('oops'), statusCode: 200, ok: false },
    "leaves the handler's status": { before: 201, render: (reply) => reply.send('oops'), statusCode: 201, ok: false },
    'sets a status too late': { render: (reply) => reply.send('oops').code(200), statusCode: 200, ok: false },
    'says 200': { render: (reply) => reply.code(200).send('fine'), statusCode: 200, ok: true },
    "repeats the handler's status": {
      before: 201,
      render: (reply) => reply.code(201).send('fine'),
      statusCode: 201,
      ok: true
    },
    'sends a Response': { render: (reply) => reply.send(new Response('fine')), statusCode: 200, ok: true },
    redirects: { render: (reply) => reply.redirect('/login'), statusCode: 302, ok: true }
  }
  for (const inline of [false, true]) {
    for (const [name, { before, render, statusCode, ok }] of Object.entries(cases)) {
      const app = await buildApp(t, { inline })
      const outcomes = []
      app.setErrorHandler((_error, _request, reply) => { render(reply) })
      app.get('/', async (request, reply) => {
        request.defer(({ outcome }) => outcomes.push({ statusCode: outcome.statusCode, ok: outcome.ok })).always()
        if (before !== undefined) reply.code(before)
        throw new Error('failed')
      })
      const response = await call(app)
      t.equal(response.statusCode, statusCode, `the status of an error handler that ${name}`)
      t.strictSame(outcomes, [{ statusCode, ok }], `the outcome of an error handler that ${name}`)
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
  const errorHandler = (_error, _request, reply) => reply.redirect('/')
  app.get('/recovered', { errorHandler }, async (_request, reply) => {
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
    const response = await fetch(`${url}/${path}`, { redirect: 'manual' })
    await response.text()
    await app.drainDeferred()
  }
  t.strictSame(outcomes.map(({ ok, statusCode, error }) => ({ ok, statusCode, error })), [
    { ok: false, statusCode: 500, error },
    { ok: true, statusCode: 303, error },
    { ok: false, statusCode: 409, error: undefined },
    { ok: true, statusCode: 200, error: undefined }
  ])
})

test("an error handler's redirect stays a 302, as it is without the plugin", async (t) => {
  for (const app of [bareApp(t), await buildApp(t)]) {
    app.setErrorHandler((error, _request, reply) => reply.redirect('/login', error.redirectWith))
    const errorHandler = (_error, _request, reply) => reply.code(301).redirect('/')
    app.get('/coded', { errorHandler }, () => { throw new Error('moved') })
    app.get('/', async () => { throw Object.assign(new Error('who?'), { statusCode: 401 }) })
    app.get('/explicit', () => { throw Object.assign(new Error('who?'), { redirectWith: 307 }) })
    t.equal((await app.inject('/')).statusCode, 302)
    t.equal((await app.inject('/explicit')).statusCode, 307)
    t.equal((await app.inject('/coded')).statusCode, 301)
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
