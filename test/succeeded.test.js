'use strict'

const { PassThrough } = require('node:stream')
const { test } = require('tap')
const { buildApp, call, counts, latch, nextTurn } = require('./helpers/app')
const { transports } = require('./helpers/client')

for (const inline of [false, true]) {
  test(`${inline ? 'with inline, ' : ''}succeeded has the last word, and a route's beats its scope's`, async (t) => {
    const app = await buildApp(t, { inline, succeeded: (_request, reply, { ok }) => ok && reply.getHeader('location') !== '/form' })
    const ran = []
    app.addHook('onRequest', async (request) => { request.defer(({ outcome }) => ran.push([request.url, outcome.ok])) })
    app.get('/to/:page', (request, reply) => reply.redirect(`/${request.params.page}`))
    app.get('/conflict', { config: { defer: { succeeded: (_request, _reply, { statusCode }) => statusCode === 409 } } }, (_request, reply) => reply.code(409).send())
    for (const url of ['/to/form', '/to/thanks', '/conflict', '/missing']) await call(app, url)
    t.strictSame(ran, [['/to/thanks', true], ['/conflict', true]])
  })

  test(`${inline ? 'with inline, ' : ''}one that throws or is async is reported once, and the request is not ok`, async (t) => {
    for (const [succeeded, message] of [[() => { throw new Error('undecided') }, /undecided/], [async () => { throw new Error('unseen') }, /GET \/ returned a promise/]]) {
      const app = await buildApp(t, { inline, succeeded })
      app.get('/', async (request) => request.defer(() => t.fail('not ok')) && 'answered')
      t.match([await call(app), app.reports, counts(app)], [{ statusCode: 200, body: 'answered' }, { length: 1, 0: { name: 'succeeded', error: { message } } }, { skipped: 1 }])
    }
  })
}

test('a broken response or a missing outcome is never ok', async (t) => {
  const app = await buildApp(t, { succeeded: () => true, timeout: 5 })
  const started = latch()
  app.addHook('onRequest', async (request) => { request.defer(() => t.fail('not ok')) })
  app.get('/silent', () => started.open())
  app.get('/broken', async () => {
    const stream = new PassThrough()
    stream.write('chunk')
    nextTurn().then(() => stream.destroy(new Error('disk failed')))
    return stream
  })
  await t.rejects(app.inject('/broken'))
  const client = await transports['HTTP/1.1'].start(app, '/silent')
  await started.then(client.hangUp).then(() => app.drainDeferred())
  t.strictSame(counts(app), { skipped: 2 })
})
