'use strict'

const { test } = require('tap')
const { require: requireTypeScript } = require('tsx/cjs/api')

const { buildSite } = requireTypeScript('../../examples/middleware.ts', __filename)

test('the example site does what it shows', async (t) => {
  const { app, records } = await buildSite()
  const get = (url, headers) => app.inject({ url, headers })
  const [report, north, south, nowhere, guest, reader, editor] = await Promise.all([
    get('/report'),
    get('/', { host: 'north.example' }),
    get('/', { host: 'south.example' }),
    get('/', { host: 'west.example' }),
    get('/drafts'),
    get('/drafts', { 'x-token': 'reader-token' }),
    get('/drafts', { 'x-token': 'editor-token' })
  ])
  await app.close()

  t.strictSame([report, north, south, nowhere].map(({ body }) => body), ['Report', 'Welcome to north, in snow\n-- the footer', 'Welcome to south, in sand\n-- the footer', 'No such site'])
  t.strictSame([guest.statusCode, guest.headers.location, reader.statusCode, editor.body], [302, '/login', 403, 'Drafts'])
  t.strictSame(records.visits.sort(), ['/ 200', '/ 200', '/ 404', '/drafts 200', '/drafts 302', '/drafts 403', '/report 200'])
  t.strictSame([...records.lastSeen.keys()], ['editor-1'])
  t.equal(records.timings.filter(({ url, startedFor, ms }) => url === startedFor && ms > 0).length, 7, 'each request was timed by its own instance')
})

test('every route of the example is guarded, but for those that are meant to be open', async (t) => {
  const { app } = await buildSite()
  await app.ready()
  const open = app.listMiddleware().filter(({ middleware }) => !middleware.includes('token'))
  t.strictSame(open.map(({ method, url }) => `${method} ${url}`).sort(), ['* /*', 'GET /', 'GET /report', 'HEAD /', 'HEAD /report'])
})
