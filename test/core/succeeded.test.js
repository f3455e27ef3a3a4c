'use strict'

const { PassThrough } = require('node:stream')
const { test } = require('tap')
const { buildApp, call, counts, latch, nextTurn } = require('../helpers/app')
const { transports } = require('../helpers/client')

for (const inline of [false, true]) {
  const mode = inline ? 'with inline' : 'without inline'

  test(`${mode}, succeeded has the last word, and a route's beats its scope's`, async (t) => {
    const unlessBackToForm = (_request, reply, { ok }) => ok && reply.getHeader('location') !== '/form'
    const onlyConflict = (_request, _reply, { statusCode }) => statusCode === 409
    const app = await buildApp(t, { inline, succeeded: unlessBackToForm })
    const ran = []
    app.addHook('onRequest', async (request) => {
      request.defer(({ outcome }) => ran.push({ url: request.url, ok: outcome.ok }))
    })
    app.get('/to/:page', (request, reply) => reply.redirect(`/${request.params.page}`))
    const config = { defer: { succeeded: onlyConflict } }
    app.get('/conflict', { config }, (_request, reply) => reply.code(409).send())

    for (const url of ['/to/form', '/to/thanks', '/conflict', '/missing']) await call(app, url)
    t.strictSame(ran, [{ url: '/to/thanks', ok: true }, { url: '/conflict', ok: true }])
  })

  test(`${mode}, a succeeded that throws or is async is reported once, and the request is not ok`, async (t) => {
    const cases = [
      { succeeded: () => { throw new Error('undecided') }, message: /undecided/ },
      { succeeded: async () => { throw new Error('unseen') }, message: /GET \/ returned a promise/ }
    ]
    for (const { succeeded, message } of cases) {
      const app = await buildApp(t, { inline, succeeded })
      app.get('/', async (request) => {
        request.defer(() => t.fail('not ok'))
        return 'answered'
      })
      t.match(await call(app), { statusCode: 200, body: 'answered' })
      t.match(app.reports, { length: 1, 0: { name: 'succeeded', error: { message } } })
      t.match(counts(app), { skipped: 1 })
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
  await started
  await client.hangUp()
  await app.drainDeferred()
  t.strictSame(counts(app), { skipped: 2 })
})
